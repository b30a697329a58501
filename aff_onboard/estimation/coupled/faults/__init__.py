"""What to do when an epoch does not fit."""
