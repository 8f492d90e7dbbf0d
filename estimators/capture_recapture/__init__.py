"""Capture-recapture in a closed population."""
