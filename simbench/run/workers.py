"""Running tasks, in this process or on Ray, and handing back their records as they finish."""

import os
import pickle
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import cloudpickle
import pyarrow as pa

from simbench.run.local_ray import local_ray, set_environment
from simbench.run.task import Task

Finished = Generator[tuple[Task, pa.Table], None, None]


def in_process(tasks: Iterator[Task]) -> Finished:
    for task in tasks:
        yield task, task()


def on_ray(tasks: Iterator[Task], workers: int) -> Finished:
    """Keep each worker one task ahead. A task whose process dies is run again fit by fit."""
    home = {name: os.environ.get(name) for name in ("HOME", "USERPROFILE")}
    with local_ray(workers) as ray:
        remote = ray.remote(max_retries=0)(_work)
        running: dict[Any, Task] = {}
        again: list[Task] = []
        packed: dict[str, bytes] = {}
        while True:
            while len(running) < 2 * workers and (
                task := again.pop() if again else next(tasks, None)
            ):
                if task.key not in packed:
                    packed[task.key] = cloudpickle.dumps(replace(task, replicates=()))
                running[remote.remote(home, packed[task.key], task.replicates)] = task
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


def _work(home: dict[str, str | None], task: bytes, replicates: tuple[int, ...]) -> bytes:
    # Unpickling imports the plugins, which must see the user's home and not Ray's scratch one.
    set_environment(home)
    return pickle.dumps(replace(_unpack(task), replicates=replicates)().combine_chunks())


@cache
def _unpack(task: bytes) -> Task:
    """Unpickling a file's plugin makes its functions anew, and JAX would compile them again."""
    unpacked: Task = pickle.loads(task)
    return unpacked
