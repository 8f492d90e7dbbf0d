"""Where things that are slow to make, and safe to delete, are kept."""

import os
from pathlib import Path


def cache_folder(name: str) -> Path | None:
    """A folder in the user's cache, or None if there is nowhere to write."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "simbench", name)
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
