"""Running an estimator and judging its estimates, with no sockets."""
