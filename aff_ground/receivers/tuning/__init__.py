"""`aff tune`."""
