"""Estimates that were made elsewhere."""
