"""Snorkel efficiency by beta-binomial regression (Thurow, Peterson and Guzevich 2006)."""
