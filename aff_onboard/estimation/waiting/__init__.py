"""What stands between each craft and `fixed`, and about how long it will."""
