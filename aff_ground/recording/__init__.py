"""Recordings in MCAP: writing, reading, replaying and solving them."""
