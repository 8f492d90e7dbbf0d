"""Running tasks, in this process or on Ray, and handing back their records as they finish."""

import os
import pickle
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from types import ModuleType
from typing import Any

import cloudpickle
import pyarrow as pa

from simbench.errors import InputError
from simbench.run.local_ray import local_ray, set_environment
from simbench.run.task import Task


class Workers:
    """Ray is started by the first tasks, and stopped when `stack` closes. One worker needs none."""

    def __init__(self, count: int, stack: ExitStack) -> None:
        self.count, self._stack = count, stack
        self._ray: ModuleType | None = None
        self._home = {name: os.environ.get(name) for name in ("HOME", "USERPROFILE")}
        self._packed: dict[str, bytes] = {}

    def run(self, tasks: Iterator[Task]) -> Iterator[tuple[Task, pa.Table]]:
        return ((task, task()) for task in tasks) if self.count == 1 else self._on_ray(tasks)

    def _on_ray(self, tasks: Iterator[Task]) -> Iterator[tuple[Task, pa.Table]]:
        """Keep each worker one task ahead. A task whose process dies is run again fit by fit."""
        ray = self._ray = self._ray or self._stack.enter_context(local_ray(self.count))
        remote = ray.remote(max_retries=0)(_work)
        running: dict[Any, Task] = {}
        again: list[Task] = []
        while True:
            while len(running) < 2 * self.count and (
                task := again.pop() if again else next(tasks, None)
            ):
                if task.key not in self._packed:
                    self._packed[task.key] = cloudpickle.dumps(replace(task, replicates=()))
                running[remote.remote(self._home, self._packed[task.key], task.replicates)] = task
            if not running:
                return
            (ready,), _ = ray.wait(list(running))
            task = running.pop(ready)
            try:
                records = pickle.loads(ray.get(ready))
            except ray.exceptions.RayError as error:
                if len(task.replicates) > 1:
                    again += [replace(task, replicates=(n,)) for n in task.replicates]
                    continue
                records = task.failed(f"The worker's process failed. {error}")
            yield task, records


def worker_count(asked: int | None) -> int:
    """One for each core, unless a number is asked for."""
    if asked is not None:
        if asked < 1:
            raise InputError(f"--workers cannot be {asked}. It should be 1 or more.")
        return asked
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _work(home: dict[str, str | None], task: bytes, replicates: tuple[int, ...]) -> bytes:
    # Unpickling imports the plugins, which must see the user's home and not Ray's scratch one.
    set_environment(home)
    return pickle.dumps(replace(_unpack(task), replicates=replicates)().combine_chunks())


@cache
def _unpack(task: bytes) -> Task:
    """Unpickling a file's plugin makes its functions anew, and JAX would compile them again."""
    unpacked: Task = pickle.loads(task)
    return unpacked
