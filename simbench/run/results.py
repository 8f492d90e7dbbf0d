"""Opening the results of a study."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from simbench.errors import InputError
from simbench.run.folder import TABLES, read_manifest


@dataclass(frozen=True)
class Results:
    """A results folder. Tables are read when asked for, as Polars; `.to_pandas()` converts one."""

    path: Path
    manifest: dict[str, Any]

    def __repr__(self) -> str:
        return f"Results({str(self.path)!r})"

    @property
    def summary(self) -> pl.DataFrame:
        return self._read("summary")

    @property
    def scores(self) -> pl.DataFrame:
        return self._read("scores")

    @property
    def comparisons(self) -> pl.DataFrame:
        return self._read("comparisons")

    @property
    def fits(self) -> pl.DataFrame:
        return self._read("fits")

    @property
    def cells(self) -> pl.DataFrame:
        return self._read("cells")

    @property
    def estimates(self) -> pl.DataFrame:
        return pl.read_parquet(sorted((self.path / "estimates").glob("*.parquet")), glob=False)

    def _read(self, table: str) -> pl.DataFrame:
        return pl.read_parquet(self.path / TABLES[table], glob=False)


def load(folder: str | Path) -> Results:
    """Open the folder that `simbench run` wrote."""
    manifest = read_manifest(Path(folder))
    if manifest["kind"] != "run":
        raise InputError(f"{folder} holds a single fit. Read its estimates.parquet directly.")
    return Results(Path(folder), manifest)
