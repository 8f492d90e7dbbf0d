"""The bundled scenario plugins."""
