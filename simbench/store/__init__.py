"""Results folders: what identifies a fit, its stored record, and the tables made from them."""
