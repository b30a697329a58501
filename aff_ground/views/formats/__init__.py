"""Tables for a terminal and HTML for a page, in which a user's text stays text."""
