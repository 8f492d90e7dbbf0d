"""Opening the results of a study."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from simbench.store.folder import TABLES


@dataclass(frozen=True)
class RunTables:
    """A results folder. Tables are read when asked for."""

    path: Path
    manifest: dict[str, Any]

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
        return self.scan_estimates().collect()

    def scan_estimates(self) -> pl.LazyFrame:
        return pl.scan_parquet(sorted((self.path / "estimates").glob("*.parquet")), glob=False)

    def _read(self, table: str) -> pl.DataFrame:
        return pl.read_parquet(self.path / TABLES[table], glob=False)
