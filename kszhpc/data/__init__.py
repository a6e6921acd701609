"""Dataset, checkpoint and result files, and a reader for each outside format."""
