"""The kit for models with formulas: a method gives what is its own, and gets the rest."""
