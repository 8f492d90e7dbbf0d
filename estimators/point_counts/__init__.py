"""Removal and distance-removal models of point counts, after Martin-Schwarze (2017)."""
