"""The checks behind `simbench check`."""
