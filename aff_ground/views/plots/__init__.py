"""The plots that the live page and the report share."""
