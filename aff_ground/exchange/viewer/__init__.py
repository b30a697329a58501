"""A flight as an MCAP file in Foxglove's schemas. Only this folder needs the `foxglove` extra."""
