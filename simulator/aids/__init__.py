"""Star trackers, gyros, thrust reports and navigation fixes."""
