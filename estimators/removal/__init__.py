"""Removal: passes of electrofishing or trapping."""
