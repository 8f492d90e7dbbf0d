"""Seeds, workers and the result store."""
