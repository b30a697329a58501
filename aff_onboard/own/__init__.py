"""A user's own Python parts: finding them by name, and saying what went wrong in them."""
