"""One fit at a time: a user's own data, its predictions and comparisons, and replays."""
