"""Trends in counts at the same sites, year after year."""
