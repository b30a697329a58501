"""What people look at: the terminal, the live page, the report and the metrics."""
