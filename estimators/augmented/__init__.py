"""Pools and fast water (Falcy and Constable 2024)."""
