"""Captures of marked animals from one closed population, in any of the usual layouts."""
