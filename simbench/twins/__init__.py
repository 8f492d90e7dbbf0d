"""Simulating a user's own survey, with their fit as the truth."""

from simbench.twins import places

__all__ = ["places"]
