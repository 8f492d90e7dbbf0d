"""Distance sampling on lines or at points, with a row for each detection or for each sample."""
