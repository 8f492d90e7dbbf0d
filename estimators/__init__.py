"""The bundled estimator plugins."""
