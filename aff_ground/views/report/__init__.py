"""Judging a finished run, and writing the verdict."""
