"""Running and watching a live formation."""
