"""Engines for any NumPyro model. `fitting.fit_model` is the way in."""
