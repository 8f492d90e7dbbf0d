"""Distance sampling on lines and at points."""
