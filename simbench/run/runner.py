"""Running a study from its plan to its tables."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from simbench.run.inputs import inputs_record
from simbench.run.precision import replicates_needed
from simbench.run.preflight import preflight
from simbench.run.scheduler import Progress, Scheduler
from simbench.run.task import Task
from simbench.store.file_inputs import listed
from simbench.store.fingerprint import fingerprints_of
from simbench.store.folder import manifest_of, save_manifest
from simbench.store.parts import Store
from simbench.store.saving import staged
from simbench.store.tables import Batches, write_tables
from simbench.study.plan import Pairing, Study
from simbench.workers.limits import Limits
from simbench.workers.pool import Machines, Workers


def run_study(
    study: Study, folder: Path, machines: Machines, progress: Progress, *, force: bool = False
) -> None:
    """Make the fits that a claimed folder lacks, or with `force` all, and rewrite its tables."""
    store, fingerprints = Store(folder, force=force), fingerprints_of(study.pairings)
    tasks = [
        (Task.of(study.seed, p.cell.scenario, p.estimator, study.levels), p) for p in study.pairings
    ]
    keyed = [(task.key, pairing) for task, pairing in tasks]
    keys: dict[str, dict[str, str]] = {}
    for key, pairing in keyed:
        keys.setdefault(pairing.cell.label, {})[pairing.label] = key
    replicates = dict.fromkeys(keys, study.replicates)

    def records(cell: str) -> Batches:
        return {n: store.batches(key, replicates[cell]) for n, key in keys[cell].items()}

    limits = Limits(study.time_limit, study.memory_limit)
    cautions = preflight(study.pairings, study.seed, limits)
    short: list[str] = []
    with ExitStack() as stack:
        scheduler = Scheduler(store, Workers(machines, limits, stack), progress)
        growing = list(keys)
        while growing:
            scheduler.fill([(task, replicates[p.cell.label]) for task, p in tasks])
            if (goal := study.precision) is None:
                break
            needed = {
                c: replicates_needed(goal, replicates[c], records(c), study.scoring)
                for c in growing
            }
            growing = [c for c, n in needed.items() if replicates[c] < min(n, goal.max)]
            short += [c for c, n in needed.items() if n > replicates[c] == goal.max]
            replicates |= {cell: min(needed[cell], goal.max) for cell in growing}
    settings = {cell.label: cell.scenario.settings for cell in study.cells}
    if unsteady := store.changed_while_running():
        cautions.append(
            f"{listed(unsteady)} changed during the run, so its fits may not all rest on the same "
            "input. The same command will make them again."
        )
    notes = []
    if store.changed:
        notes.append(f"Stored fits were made again, because of changes to {listed(store.changed)}.")
    about = _describe(study, keyed, replicates, short)
    about["study"] |= {"warnings": cautions, "notes": notes}
    inputs = {"inputs": inputs_record([task for task, _ in tasks], store)}
    with staged(folder, replacing="run") as staging:
        write_tables(settings, records, study.scoring, staging, store.further_columns())
        save_manifest(staging, manifest_of("run", about | fingerprints | inputs), folder)


def _describe(
    study: Study, keyed: list[tuple[str, Pairing]], replicates: Mapping[str, int], short: list[str]
) -> dict[str, Any]:
    scenario = study.cells[0].scenario
    estimators = {pairing.estimator.name: pairing.estimator for _, pairing in keyed}
    return {
        "study": {
            "name": study.name,
            "description": study.description,
            "labels": dict(study.labels),
            "only_to_reproduce": study.only_to_reproduce,
            "folder": str(study.folder),
            "plugins": [str(path) for path in study.plugin_files],
            "replicates": max(replicates.values()),
            "replicates_by_cell": dict(replicates),
            "precision": study.precision and study.precision.model_dump() | {"unmet": short},
            "seed": study.seed,
            "baseline": study.baseline,
            "levels": study.levels,
            **study.scoring.described(),
            "scenario": scenario.name,
            "headline": scenario.plugin.headline,
            "quantities": dict(scenario.plugin.makes.quantities),
            "summaries": {
                "scenario": scenario.summary,
                "estimators": {name: estimator.summary for name, estimator in estimators.items()},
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
    }
