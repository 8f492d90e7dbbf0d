"""Counts calibrated by mark-recapture, after Staton et al. (2022)."""
