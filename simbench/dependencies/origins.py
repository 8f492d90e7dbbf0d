"""Telling a user's own code from libraries, and hashing either."""

import hashlib
import os
import re
import sys
import sysconfig
import time
from collections.abc import Iterable
from functools import lru_cache
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

BUNDLED = ("simbench", "simbench_estimators", "simbench_scenarios")
VERSIONED = ("jax", "numba", "numpy", "numpyro", "polars", "pyarrow", "ray", "scipy")
"""The packages whose versions every fit is stored with."""
MISSING = "missing"

_STANDARD_LIBRARY = tuple({sysconfig.get_path(name) + os.sep for name in ("stdlib", "platstdlib")})
_PACKAGE_FOLDERS = tuple(f"{os.sep}{name}-packages{os.sep}" for name in ("site", "dist"))
_MOST_LIBRARY_FILES = 300
_SETTLED_SECONDS = 2  # file systems round times, so a younger file can change with the same stamp


def top_level(module_name: str | None) -> str:
    return (module_name or "").partition(".")[0]


def is_library_file(path: str) -> bool:
    """Whether it belongs to Python itself or to an installed package."""
    if path.startswith((*_STANDARD_LIBRARY, "<frozen ")):
        return True
    return any(folder in path for folder in _PACKAGE_FOLDERS)


def is_project_spec(spec: ModuleSpec | None) -> bool:
    """Whether a module is the user's own, wherever it lies."""
    if spec is None or top_level(spec.name) in (*BUNDLED, *VERSIONED):
        return False
    if spec.has_location and spec.origin:
        return not is_library_file(spec.origin)
    return any(not is_library_file(folder) for folder in spec.submodule_search_locations or ())


def is_project_module(module: ModuleType) -> bool:
    if spec := vars(module).get("__spec__"):
        return is_project_spec(spec)
    return module.__name__ == "__main__"


def spec_of(name: str) -> ModuleSpec | None:
    """Where a top-level module is, or would be, imported from. It is not imported."""
    try:
        return find_spec(name)
    except (ImportError, ValueError):
        return None


def file_of_uri(name: str) -> str:
    """The path in `file:counts.db?mode=ro` or `sqlite:///counts.db`. Other names are unchanged."""
    uri = re.match(r"(?:file:(?://[^/]*(?:/(?=\w:))?)?|(?:sqlite|duckdb)[\w+]*:///)([^?#]*)", name)
    return unquote(uri[1]) if uri else name


def text_hash(content: bytes | str) -> str:
    raw = content.encode(errors="surrogatepass") if isinstance(content, str) else content
    return hashlib.sha256(raw).hexdigest()[:24]


def combined_hash(hashes: Iterable[str]) -> str:
    return text_hash(" ".join(sorted(hashes)))


def path_hash(path: Path) -> str:
    """A hash of a file's content, or of the names in a folder; or `MISSING`."""
    try:
        if path.is_dir():
            names = (entry.name for entry in path.iterdir())
            return combined_hash(name for name in names if not name.startswith((".", "__pycache")))
        if not path.is_file():
            return MISSING
        if (log := path.with_name(f"{path.name}-wal")).is_file() and log.stat().st_size:
            return combined_hash(map(_content_hash, (path, log)))  # SQLite's latest changes
        stamp = path.stat()
        if time.time() - stamp.st_ctime < _SETTLED_SECONDS:
            return _content_hash(path)
        return _settled_hash(
            path, stamp.st_ino, stamp.st_size, stamp.st_ctime_ns, stamp.st_mtime_ns
        )
    except (OSError, ValueError):
        return MISSING


def _content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


@lru_cache(maxsize=20_000)
def _settled_hash(path: Path, *stamp: int) -> str:
    return _content_hash(path)


def source_files(spec: ModuleSpec | None) -> list[Path]:
    """All the Python files of a package, or the one file of a module."""
    if spec is None:
        return []
    if folders := spec.submodule_search_locations:
        return sorted(file for folder in folders for file in Path(folder).rglob("*.py"))
    return [Path(spec.origin)] if spec.origin and spec.has_location else []


def package_hash(name: str) -> str:
    """A hash of a package's source."""
    return combined_hash(map(path_hash, source_files(spec_of(name))))


def library_hash(name: str) -> str | None:
    """A hash of an installed package, data and all; None if it needs none.

    A large package is known by the files at its top, among which is its version number.
    """
    if name in (*BUNDLED, *VERSIONED) or name in sys.stdlib_module_names:
        return None
    if (spec := spec_of(name)) is None:
        return None
    if not (folders := list(map(Path, spec.submodule_search_locations or ()))):
        return package_hash(name)
    files = []
    for file in (file for folder in folders for file in folder.rglob("*")):
        if "__pycache__" not in file.parts:
            files.append(file)
        if len(files) > _MOST_LIBRARY_FILES:
            files = [file for folder in folders for file in folder.glob("*.py")]
            break
    return combined_hash(map(path_hash, files))
