"""What the coupled estimator does in place of a cold start by ranges, when the craft also hear satellites."""
