"""A nominal constellation, and what receivers on the ground or in orbit measure of it."""
