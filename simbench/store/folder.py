"""A results folder: claiming it, its manifest, and writing files whole or not at all."""

import errno
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from simbench.errors import InputError
from simbench.store.identity import package_versions
from simbench.store.places import with_absolute_paths, without_absolute_paths

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
PARTS = "parts"
REPORT = "report.html"
TABLES = {name: f"{name}.parquet" for name in ("summary", "scores", "comparisons", "fits", "cells")}
_LOCK = ".lock"


@contextmanager
def claimed(folder: Path, kind: str) -> Iterator[None]:
    """Hold a folder for one run, fit or score, unless that could destroy something in it."""
    check_ours(folder, kind)
    lock = FileLock(folder / _LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder}: another run is writing here. Wait, or use --out.") from None
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Choose another folder with --out.") from None
    try:
        for leftover in folder.glob(f"{PARTS}/*/.*.parquet.[0-9]*.tmp"):
            leftover.unlink()
        yield
    except Exception as error:
        # Arrow and Polars pass on the system's words, but not always its number.
        reasons = [os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)]
        for reason in (reason for reason in reasons if reason in str(error)):
            raise InputError(
                f"{folder}: {reason}. Finished fits are stored: free some space, and "
                f"repeat the command."
            ) from None
        raise
    finally:
        lock.release()


def check_ours(folder: Path, kind: str) -> None:
    if (folder / MANIFEST).exists():
        found = read_manifest(folder)["kind"]
    elif (folder / PARTS).is_dir():
        found = kind if kind == "design" else "run"  # either can be unfinished, and loses nothing
    elif any(
        (folder / name).exists()
        for name in ("estimates", "estimates.parquet", "design.json", REPORT, *TABLES.values())
    ):
        raise InputError(f"{folder} holds files that results would replace. Use another --out.")
    else:
        return
    if found != kind:
        raise InputError(
            f"{folder} holds the results of a {found}, not a {kind}. Use another --out."
        )


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` once it is fully written."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield scratch
        with scratch.open("r+b") as file:  # or a power cut could leave the name without the content
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def manifest_of(kind: str, content: dict[str, Any]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        **content,
        "versions": package_versions(),
    }


def save_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    shared = without_absolute_paths(manifest, folder)
    with atomic(folder / MANIFEST) as path:
        path.write_text(json.dumps(shared, indent=2) + "\n", encoding="utf-8")


def write_manifest(folder: Path, kind: str, content: dict[str, Any]) -> None:
    save_manifest(folder, manifest_of(kind, content))


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        newer = manifest["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder}: there is no simbench {MANIFEST} here. Check the folder's name, or finish "
            "the run by repeating its command."
        ) from None
    if newer:
        raise InputError(
            f"{folder}: these results have format {manifest['format_version']}, and this simbench "
            f"reads up to {FORMAT_VERSION}. Upgrade simbench."
        )
    return dict(with_absolute_paths(manifest, folder))
