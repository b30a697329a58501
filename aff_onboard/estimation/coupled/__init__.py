"""The default estimator. Start reading at `estimator`."""
