"""Metrics and their Monte Carlo errors."""
