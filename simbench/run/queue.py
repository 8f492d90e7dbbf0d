"""Cutting the fits that a run lacks into tasks."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from simbench.arrays import Ints
from simbench.run.task import Task

_TASK_SECONDS = 1.5
_MOST_FITS_IN_A_TASK = 2000


class Queue:
    """Deals out tasks of a second or two, to the pairings in turn so that progress is even."""

    def __init__(self, tasks: dict[str, Task], missing: dict[str, Ints], workers: int) -> None:
        self._tasks, self._workers = tasks, workers
        self._waiting = deque((key, own) for key, own in missing.items() if len(own))
        self._size = dict.fromkeys(tasks, 1)

    def __iter__(self) -> Iterator[Task]:
        while self._waiting:
            key, waiting = self._waiting.popleft()
            sharing = math.ceil(self._workers / (len(self._waiting) + 1))
            size = min(self._size[key], math.ceil(len(waiting) / sharing))
            if size < len(waiting):
                self._waiting.append((key, waiting[size:]))
            yield replace(self._tasks[key], replicates=tuple(waiting[:size].tolist()))

    def learn(self, key: str, records: pa.Table) -> None:
        seconds = sum(each or _TASK_SECONDS for each in records["seconds"].to_pylist())
        # A fit that hangs or sleeps uses no CPU, so a task at most quadruples.
        wanted = math.ceil(_TASK_SECONDS * len(records) / seconds)
        self._size[key] = min(
            wanted, max(4 * len(records), self._size[key], 16), _MOST_FITS_IN_A_TASK
        )
