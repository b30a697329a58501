"""A run's course, gathered in bounded memory for every view of it."""
