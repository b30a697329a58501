"""The names of the counters that a filter's status holds for each source (docs/operations.md)."""

PACKET_FATES = ("received", "used", "missing", "lost", "late", "duplicate", "reordered", "wild", "restarts", "overflow")
BAD_KINDS = ("malformed", "oversized", "version", "not_finite")
