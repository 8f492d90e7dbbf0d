"""Long checks against independent answers. Run each with `python -m validation.NAME`."""
