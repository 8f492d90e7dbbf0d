"""What a plugin's answers depend on: its code, its imports, its files and its variables."""
