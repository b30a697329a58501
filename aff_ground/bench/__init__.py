"""Running and commanding a live formation."""
