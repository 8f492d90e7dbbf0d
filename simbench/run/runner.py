"""Running a study from its plan to its tables."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import polars as pl

from simbench.run.fingerprint import fingerprint
from simbench.run.folder import write_manifest
from simbench.run.identity import storage_key
from simbench.run.precision import replicates_needed
from simbench.run.queue import Queue
from simbench.run.store import Store
from simbench.run.tables import write_tables
from simbench.run.workers import Workers
from simbench.study.plan import Pairing, Study

Progress = Callable[[int, int], None]


def run_study(study: Study, folder: Path, workers: int, progress: Progress) -> None:
    """Make the fits that a claimed folder lacks, and rewrite its tables."""
    store = Store(folder)
    keyed = [(storage_key(study.seed, p.cell.scenario, p.estimator), p) for p in study.pairings]
    keys: dict[str, dict[str, str]] = {}
    for key, pairing in keyed:
        keys.setdefault(pairing.cell.label, {})[pairing.label] = key
    replicates = dict.fromkeys(keys, study.replicates)

    def records(cell: str) -> dict[str, pl.DataFrame]:
        return {n: store.read(key, replicates[cell]).collect() for n, key in keys[cell].items()}

    short: list[str] = []
    with ExitStack() as stack:
        filler = _Filler(store, study.seed, Workers(workers, stack), progress)
        growing = list(keys)
        while growing:
            filler.fill([(key, p, replicates[p.cell.label]) for key, p in keyed])
            if (goal := study.precision) is None:
                break
            needed = {c: replicates_needed(goal, records(c), study.baseline) for c in growing}
            growing = [c for c, n in needed.items() if replicates[c] < min(n, goal.max)]
            short += [c for c, n in needed.items() if n > replicates[c] == goal.max]
            replicates |= {cell: min(needed[cell], goal.max) for cell in growing}
    settings = {cell.label: cell.scenario.settings for cell in study.cells}
    write_tables(settings, records, study.baseline, folder)
    write_manifest(folder, "run", _describe(study, keyed, replicates, short))


class _Filler:
    """Makes the fits that the store lacks. One that fails is not tried again in the same run."""

    def __init__(self, store: Store, seed: int, workers: Workers, progress: Progress) -> None:
        self._store, self._seed, self._workers, self._progress = store, seed, workers, progress
        self._tried: dict[str, int] = {}

    def fill(self, wanted: list[tuple[str, Pairing, int]]) -> None:
        ordered = sorted(wanted, key=lambda each: each[2])
        pairings, counts = {key: p for key, p, _ in ordered}, {key: n for key, _, n in ordered}
        missing = {
            key: [n for n in self._store.missing(key, count) if n > self._tried.get(key, 0)]
            for key, count in counts.items()
            if count > self._tried.get(key, 0)
        }
        self._tried |= counts
        total, left = sum(counts.values()), sum(map(len, missing.values()))
        self._progress(total - left, total)
        if not left:
            return
        queue = Queue(self._seed, pairings, missing, self._workers.count)
        for task, records in self._workers.run(iter(queue)):
            self._store.add(task.key, records)
            queue.learn(task.key, records)
            left -= len(records)
            self._progress(total - left, total)


def _describe(
    study: Study, keyed: list[tuple[str, Pairing]], replicates: Mapping[str, int], short: list[str]
) -> dict[str, Any]:
    scenario = study.cells[0].scenario
    estimators = {pairing.estimator.name: pairing.estimator for _, pairing in keyed}
    return {
        "study": {
            "name": study.name,
            "description": study.description,
            "folder": str(study.folder),
            "plugins": [str(path) for path in study.plugin_files],
            "replicates": max(replicates.values()),
            "replicates_by_cell": dict(replicates),
            "precision": study.precision and study.precision.model_dump() | {"unmet": short},
            "seed": study.seed,
            "baseline": study.baseline,
            "scenario": scenario.name,
            "headline": scenario.plugin.headline,
            "quantities": dict(scenario.plugin.makes.quantities),
            "summaries": {
                "scenario": scenario.summary,
                "estimators": {name: own.summary for name, own in estimators.items()},
            },
            "cells": {cell.label: cell.scenario.settings for cell in study.cells},
            "grid": {
                cell.label: {"cell": cell.parent, "point": cell.point} for cell in study.cells
            },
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
            "scenarios": {scenario.name: fingerprint(scenario.plugin)},
            "estimators": {name: fingerprint(own.plugin) for name, own in estimators.items()},
        },
    }
