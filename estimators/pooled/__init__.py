"""Double sampling with abundance and capture pooled across units."""
