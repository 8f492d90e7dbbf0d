"""Finished fits, kept by what they are, so that a run repeats nothing and overwrites nothing."""

from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from simbench.run.folder import PARTS, atomic


class Store:
    """`parts/KEY/NUMBER.parquet` holds the records of one task. Parts are only ever added."""

    def __init__(self, folder: Path) -> None:
        self._root = folder / PARTS
        self._root.mkdir(exist_ok=True)
        self._last: dict[str, int] = {}

    def add(self, key: str, records: pa.Table) -> None:
        if key not in self._last:
            (self._root / key).mkdir(exist_ok=True)
            self._last[key] = max((int(part.stem) for part in self._parts(key)), default=0)
        self._last[key] += 1
        with atomic(self._root / key / f"{self._last[key]:08}.parquet") as path:
            pq.write_table(records, path, compression="zstd")

    def missing(self, key: str, replicates: int) -> list[int]:
        """The replicates, from 1, that have no record or whose fit failed."""
        done: set[int] = set()
        if self._parts(key):
            records = self.read(key, replicates).filter(pl.col("status") != "failed")
            done = set(records.select("replicate").collect()["replicate"])
        return [replicate for replicate in range(1, replicates + 1) if replicate not in done]

    def read(self, key: str, replicates: int) -> pl.LazyFrame:
        """The latest record of each replicate, in order."""
        return (
            pl.scan_parquet(self._parts(key), glob=False)
            .filter(pl.col("replicate") <= replicates)
            .unique("replicate", keep="last", maintain_order=True)
            .sort("replicate")
        )

    def _parts(self, key: str) -> list[Path]:
        return sorted((self._root / key).glob("[0-9]*.parquet"))
