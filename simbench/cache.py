"""Where things that are slow to make, and safe to delete, are kept."""

import os
import tempfile
from pathlib import Path


def cache_root() -> Path:
    home_cache = os.path.expanduser("~/.cache")  # noqa: PTH111 (it never raises)
    return Path(os.environ.get("XDG_CACHE_HOME") or home_cache, "simbench")


def cache_folder(name: str) -> Path | None:
    """A folder in the user's cache, or None if there is nowhere to write."""
    folder = cache_root() / name
    return folder if folder.is_absolute() and can_write_to(folder) else None


def can_write_to(folder: Path) -> bool:
    """Make the folder if need be, and try it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
