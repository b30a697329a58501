"""A formation, and the results of commands, as rows of text."""
