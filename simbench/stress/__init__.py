"""Breaking the assumptions of a fit, one at a time, on a twin of its survey."""
