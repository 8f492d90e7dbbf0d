"""The data files of other programs, each read by that program's own rules."""
