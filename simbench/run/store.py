"""Finished fits, kept by what they are, so that a run repeats nothing and overwrites nothing."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from simbench.arrays import Ints
from simbench.run.folder import PARTS, atomic
from simbench.run.records import RECORD

_BATCH_BYTES = 4 * 2**20


@dataclass
class _Index:
    """By replicate: the part with its latest record, 0 if there is none, negative if it failed."""

    part: Ints = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    last: int = 0

    def note(self, number: int, records: pa.Table) -> None:
        replicates = records["replicate"].to_numpy()
        if replicates.max() >= len(self.part):
            self.part = np.pad(self.part, (0, 2 * replicates.max() - len(self.part) + 1))
        failed = np.array(records["status"].to_pylist()) == "failed"
        self.part[replicates] = np.where(failed, -number, number)

    def up_to(self, replicates: int) -> Ints:
        return np.pad(self.part[1 : replicates + 1], (0, max(replicates + 1 - len(self.part), 0)))


class Store:
    """`parts/KEY/NUMBER.parquet` holds the records of one task. Parts are only ever added."""

    def __init__(self, folder: Path) -> None:
        self._root = folder / PARTS
        self._root.mkdir(exist_ok=True)
        self._indexes: dict[str, _Index] = {}

    def add(self, key: str, records: pa.Table) -> None:
        index = self._index(key)
        (self._root / key).mkdir(exist_ok=True)
        index.last += 1
        with atomic(self._path(key, index.last)) as path:
            pq.write_table(records, path, compression="zstd", write_page_checksum=True)
        index.note(index.last, records)

    def missing(self, key: str, replicates: int) -> Ints:
        """The replicates, from 1, that have no record or whose fit failed."""
        return np.flatnonzero(self._index(key).up_to(replicates) <= 0) + 1

    def batches(self, key: str, replicates: int) -> Iterator[pl.DataFrame]:
        """The latest record of each replicate, in order, a few megabytes at a time."""
        parts = abs(self._index(key).up_to(replicates))
        starts = np.flatnonzero(np.diff(parts, prepend=-1)).tolist()
        held: list[pl.DataFrame] = []
        latest: dict[int, pl.DataFrame] = {}
        for start, stop in zip(starts, [*starts[1:], replicates], strict=True):
            if number := int(parts[start]):
                if number not in latest:
                    latest[number] = pl.DataFrame(_read(self._path(key, number)))
                own = latest[number]
                first = int(own["replicate"].to_numpy().searchsorted(start + 1))
                held.append(own.slice(first, stop - start))
            if sum(own.estimated_size() for own in latest.values()) > _BATCH_BYTES:
                yield pl.concat(held, rechunk=True)
                held, latest = [], {}
        yield pl.concat(held, rechunk=True) if held else pl.DataFrame(RECORD.empty_table())

    def read(self, key: str, replicates: int) -> pl.DataFrame:
        return pl.concat(self.batches(key, replicates))

    def _path(self, key: str, number: int) -> Path:
        return self._root / key / f"{number:08}.parquet"

    def _index(self, key: str) -> _Index:
        """A damaged part, as after a failing disk, is passed over, so its fits are made again."""
        if key not in self._indexes:
            index = self._indexes[key] = _Index()
            for path in sorted((self._root / key).glob("[0-9]" * 8 + ".parquet")):
                index.last = int(path.stem)
                try:
                    index.note(index.last, _read(path))
                except (pa.ArrowException, OSError, KeyError, ValueError):
                    continue
        return self._indexes[key]


def _read(path: Path) -> pa.Table:
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        return file.read(use_threads=False)
