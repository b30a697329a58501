"""The paper's separate filters."""
