"""The CSV tables of docs/interface.md."""
