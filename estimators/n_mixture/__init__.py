"""Estimators for repeated counts."""
