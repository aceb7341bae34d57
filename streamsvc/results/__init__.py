"""Windows, their sums, and the files that they are exported to."""
