"""Opening the results of a study."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from simbench.scoring.factors import SCHEMA as FACTORS
from simbench.scoring.failures import FailureRule
from simbench.store.folder import TABLES, VERDICT_TABLES
from simbench.store.judging import StoredRun


@dataclass(frozen=True)
class RunTables:
    """A results folder. Tables are read when asked for."""

    path: Path
    manifest: dict[str, Any]

    @property
    def is_judged(self) -> bool:
        """Whether it holds a verdict. For an older format, one is worked out on demand."""
        return "rule" in self.manifest["study"]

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
    def verdict(self) -> pl.DataFrame:
        """Each estimator's standing in each cell."""
        return self._judged("verdict")

    @property
    def pairs(self) -> pl.DataFrame:
        """The comparisons behind the verdict, and the same by other common measures."""
        return self._judged("pairs")

    @property
    def rules(self) -> pl.DataFrame:
        """The verdict under other rules for failed fits, in the cells that have any."""
        return self._judged("rules")

    @property
    def factors(self) -> pl.DataFrame:
        """What drives the judged metric. It is empty unless the study has a grid."""
        return self._judged("factors")

    @property
    def estimates(self) -> pl.DataFrame:
        return self.scan_estimates().collect()

    def scan_fits(self) -> pl.LazyFrame:
        return pl.scan_parquet(self.path / TABLES["fits"], glob=False)

    def has_failures(self) -> bool:
        return len(self.scan_fits().filter(status="failed").head(1).collect()) > 0

    def scan_estimates(self) -> pl.LazyFrame:
        return pl.scan_parquet(sorted((self.path / "estimates").glob("*.parquet")), glob=False)

    def _read(self, table: str) -> pl.DataFrame:
        return pl.read_parquet(self.path / TABLES[table], glob=False)

    def _judged(self, table: str) -> pl.DataFrame:
        if not self.is_judged:
            return self._judged_now[table]
        if table == "factors" and not (self.path / VERDICT_TABLES[table]).exists():
            return pl.DataFrame(schema=FACTORS)
        return pl.read_parquet(self.path / VERDICT_TABLES[table], glob=False)

    @cached_property
    def measures_now(self) -> pl.DataFrame:
        """The summary, with any rows and Monte Carlo intervals that an older format lacks."""
        if self.is_judged:
            return self.summary
        return StoredRun(self.path, self.manifest["study"]).measures_again(FailureRule())[0][
            "summary"
        ]

    @cached_property
    def _judged_now(self) -> dict[str, pl.DataFrame]:
        return StoredRun(self.path, self.manifest["study"]).verdict_tables(self.measures_now)
