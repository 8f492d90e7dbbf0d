"""Noting the files that Python opens, and the folders that it lists, by its audit events.

Compiled libraries and other programs open files unseen: `mentions.py` looks for those.
"""

import os
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.util import source_from_cache
from pathlib import Path
from types import FrameType
from typing import Any

from simbench.cache import cache_root
from simbench.dependencies.origins import (
    BUNDLED,
    MISSING,
    file_of_uri,
    is_library_file,
    path_hash,
    top_level,
)

UNSTEADY = "changed while it was in use"

_OPENS = ("open", "sqlite3.connect", "ctypes.dlopen")
_LISTS = ("os.listdir", "os.scandir")
_STARTS = ("subprocess.Popen", "os.system", "os.posix_spawn")
_EVENTS = frozenset((*_OPENS, *_LISTS, *_STARTS, "os.rename"))
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/", "/usr/lib/")
_SOURCE_VIEWERS = ("linecache", "tokenize")  # they open code only to quote it
_SELF_CACHING = ("numba", "filelock", "threadpoolctl")
_CLOCK_SLACK_SECONDS = 0.02  # the clock that stamps files runs a little behind

_watching: "Reads | None" = None


@dataclass
class Reads:
    """The hash of each path as it was when read, and the files that the plugin itself made."""

    hashes: dict[str, str] = field(default_factory=dict)
    written: set[str] = field(default_factory=set)
    program_started: float | None = None

    def note_read(self, path: Path) -> None:
        name = str(path)
        if name in self.written and name not in self.hashes:
            return
        if name not in self.hashes and self._is_output_of_program(path):
            self.written.add(name)
            return
        found = path_hash(path)
        if self.hashes.setdefault(name, found) != found:
            self.hashes[name] = UNSTEADY

    def tidy(self) -> None:
        """Forget scratch files, which have gone again."""
        self.written = {name for name in self.written if os.path.lexists(name)}
        self.hashes = {
            name: found
            for name, found in self.hashes.items()
            if found == MISSING or os.path.lexists(name)
        }

    def _is_output_of_program(self, path: Path) -> bool:
        if self.program_started is None or not path.exists():
            return False
        return path.stat().st_mtime > self.program_started - _CLOCK_SLACK_SECONDS


def watch(reads: Reads | None) -> None:
    """From now on, note what is read in `reads`; or stop."""
    global _watching
    if reads:
        _install_hook()
        reads.program_started = None
    _watching = reads


def note_input(path: object) -> None:
    """For a file that simbench opens on a plugin's behalf, as when the plugin calls `load`."""
    global _watching
    if (reads := _watching) is not None and isinstance(path, str | Path):
        _watching = None  # hashing a file opens it too
        try:
            reads.note_read(Path(os.path.abspath(path)))  # noqa: PTH100 (links are left as they are)
        finally:
            _watching = reads


@cache
def _install_hook() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    global _watching
    if event not in _EVENTS or (reads := _watching) is None:
        return
    _watching = None  # hashing a file opens it too
    try:
        with suppress(OSError, ValueError):
            _note(reads, event, arguments, sys._getframe(1))
    finally:
        _watching = reads


def _note(reads: Reads, event: str, arguments: tuple[Any, ...], caller: FrameType) -> None:
    if event in _STARTS:
        reads.program_started = reads.program_started or time.time()
        return
    given = arguments[1] if event == "os.rename" else arguments[0]
    if given is None and event in _LISTS:
        given = "."
    if not isinstance(given, str | bytes | os.PathLike):
        return
    name = os.path.abspath(file_of_uri(os.fsdecode(given)))  # noqa: PTH100 (links are left as they are)
    if name.startswith(str(cache_root())):
        return
    if is_library_file(name) or not _is_for_plugin(caller, name, is_listing=event in _LISTS):
        return
    if "__pycache__" in name:
        name = source_from_cache(name)
    flags = arguments[2] if event == "open" else 0
    if event == "os.rename" or flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
        reads.written.add(name)
    elif event in _LISTS or not Path(name).is_dir():
        reads.note_read(Path(name))


def _is_for_plugin(frame: FrameType | None, path: str, *, is_listing: bool) -> bool:
    """Whether the plugin asked for a path, and not Python or a library for its own needs."""
    is_by_library = False
    while frame and is_library_file(frame.f_code.co_filename):
        full_name = frame.f_globals.get("__name__") or ""
        module = top_level(full_name)
        if full_name.startswith("importlib.metadata") or module in (
            *_SOURCE_VIEWERS,
            *_SELF_CACHING,
            *BUNDLED,
        ):
            return False
        if full_name.startswith("importlib._bootstrap"):
            loading = getattr(frame.f_locals.get("self"), "name", None)
            return not is_listing and top_level(loading) not in (*BUNDLED, "")
        is_by_library |= module not in sys.stdlib_module_names
        frame = frame.f_back
    if frame and top_level(frame.f_globals.get("__name__")) in BUNDLED:
        return False
    if is_by_library:  # a library's settings and caches are in the system's or hidden folders
        return not path.startswith((*_SYSTEM_FOLDERS, os.path.expanduser("~/.")))  # noqa: PTH111
    return not path.startswith(("/proc/", "/sys/", "/dev/"))
