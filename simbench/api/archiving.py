"""Packing a study so that others can make its tables again."""

import warnings
import zipfile
from pathlib import Path

from simbench.errors import InputError
from simbench.store.archive import STAMP, Archive
from simbench.store.folder import atomic, read_manifest
from simbench.store.saving import check_writable


def archive(folder: str | Path, *, out: str | Path | None = None) -> Path:
    """Write a run or a score as a zip file, and return its path. By default that is beside it.

    It holds the study, its plugins and the files that they read, the versions, the tables, and a
    README with the one command that makes them again. It replaces only an earlier archive.
    """
    folder = Path(folder)
    packed = Archive(folder, read_manifest(folder))
    packed.check()
    path = (
        Path(out)
        if out is not None
        else Path(f"{folder.resolve() if folder.name in ('', '..') else folder}.zip")
    )
    if path.exists() and not _is_an_archive(path):
        raise InputError(
            f"--out {path}: it exists, and is no archive that simbench wrote. Name a new file."
        )
    check_writable(path.parent)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with atomic(path) as scratch:
            packed.write(scratch)
    except OSError as error:
        raise InputError(f"--out {path}: {error.strerror or error}. Name another place.") from None
    for caution in packed.cautions:
        warnings.warn(caution, stacklevel=2)
    return path


def _is_an_archive(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as file:
        return file.comment == STAMP
