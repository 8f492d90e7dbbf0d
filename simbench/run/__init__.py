"""Scheduling a study: which fits are wanted, and making each one."""
