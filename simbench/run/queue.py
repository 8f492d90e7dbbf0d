"""Cutting the fits that a run lacks into tasks."""

import math
from collections import deque
from collections.abc import Iterator

import pyarrow as pa

from simbench.run.task import Task
from simbench.study.plan import Pairing

_TASK_SECONDS = 1.5
_MOST_FITS_IN_A_TASK = 500


class Queue:
    """Deals out tasks of a second or two, to the pairings in turn so that progress is even."""

    def __init__(
        self, seed: int, pairings: dict[str, Pairing], missing: dict[str, list[int]], workers: int
    ) -> None:
        self._seed, self._pairings, self._workers = seed, pairings, workers
        self._waiting = deque((key, deque(own)) for key, own in missing.items() if own)
        self._size = dict.fromkeys(pairings, 1)

    def __iter__(self) -> Iterator[Task]:
        while self._waiting:
            key, waiting = self._waiting.popleft()
            sharing = math.ceil(self._workers / (len(self._waiting) + 1))
            size = min(self._size[key], math.ceil(len(waiting) / sharing))
            replicates = tuple(waiting.popleft() for _ in range(size))
            if waiting:
                self._waiting.append((key, waiting))
            pairing = self._pairings[key]
            yield Task(key, self._seed, pairing.cell.scenario, pairing.estimator, replicates)

    def learn(self, key: str, records: pa.Table) -> None:
        seconds = sum(each or _TASK_SECONDS for each in records["seconds"].to_pylist())
        self._size[key] = min(
            math.ceil(_TASK_SECONDS * len(records) / seconds), _MOST_FITS_IN_A_TASK
        )
