"""Running a study from its file to its tables."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import pyarrow as pa

from simbench.errors import InputError
from simbench.run.folder import claimed, write_manifest
from simbench.run.identity import fingerprint, storage_key
from simbench.run.results import Results, load
from simbench.run.store import Store
from simbench.run.tables import write_tables
from simbench.run.task import Task
from simbench.run.workers import in_process, on_ray
from simbench.study.plan import Pairing, Study, load_study

_TASK_SECONDS = 1.5
_MOST_FITS_IN_A_TASK = 500


def run(
    study: str | Path,
    *,
    out: str | Path | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    cells: Sequence[str] | None = None,
    estimators: Sequence[str] | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Run a study file, or a bundled study by name, as `simbench run` does.

    Fits that `out` already holds are not repeated. `progress` is called with the number of fits
    done and the number in all, first with those that were already stored.
    """
    if workers is not None and workers < 1:
        raise InputError(f"--workers cannot be {workers}. It should be 1 or more.")
    plan = load_study(study, replicates=replicates, seed=seed, cells=cells, estimators=estimators)
    folder = Path("results", plan.name) if out is None else Path(out)
    with claimed(folder, "run"):
        store = Store(folder)
        keyed = [(storage_key(plan.seed, p.cell.scenario, p.estimator), p) for p in plan.pairings]
        _fill(store, plan, dict(keyed), workers or _cores(), progress or (lambda done, total: None))
        write_tables(plan, {(p.cell.label, p.label): key for key, p in keyed}, store, folder)
        write_manifest(folder, "run", _describe(plan, keyed))
    return load(folder)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _fill(
    store: Store,
    study: Study,
    pairings: dict[str, Pairing],
    workers: int,
    progress: Callable[[int, int], None],
) -> None:
    """Make the fits that the store lacks."""
    missing = {key: store.missing(key, study.replicates) for key in pairings}
    total, left = len(pairings) * study.replicates, sum(map(len, missing.values()))
    progress(total - left, total)
    if not left:
        return
    queue = _Queue(study.seed, pairings, missing, workers)
    tasks = iter(queue)
    with closing(
        in_process(tasks) if workers == 1 else on_ray(tasks, min(workers, left))
    ) as finished:
        for task, records in finished:
            store.add(task.key, records)
            queue.learn(task.key, records)
            left -= len(records)
            progress(total - left, total)


class _Queue:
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


def _describe(study: Study, keyed: list[tuple[str, Pairing]]) -> dict[str, Any]:
    scenario = study.cells[0].scenario
    return {
        "study": {
            "name": study.name,
            "description": study.description,
            "replicates": study.replicates,
            "seed": study.seed,
            "baseline": study.baseline,
            "scenario": scenario.name,
            "headline": scenario.plugin.headline,
            "cells": {cell.label: cell.scenario.settings for cell in study.cells},
            "pairings": [
                {
                    "cell": pairing.cell.label,
                    "estimator": pairing.label,
                    "use": pairing.estimator.name,
                    "options": pairing.estimator.settings,
                    "key": key,
                }
                for key, pairing in keyed
            ],
        },
        "fingerprints": {
            "scenarios": {scenario.name: fingerprint(type(scenario.plugin))},
            "estimators": {
                p.estimator.name: fingerprint(type(p.estimator.plugin)) for _, p in keyed
            },
        },
    }
