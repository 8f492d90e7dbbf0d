"""Snorkel efficiency from counts against catches, by estimating equations."""
