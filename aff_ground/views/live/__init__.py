"""Watching a running formation: the monitor, its page and its metrics."""
