"""Point counts: when, and perhaps how far away, each animal was first detected."""
