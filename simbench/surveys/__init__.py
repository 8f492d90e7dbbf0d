"""The table layout of each field method, and reading users' files."""
