"""lme4-style formulas, which name columns and a fixed list of functions, and run no code."""
