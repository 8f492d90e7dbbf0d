"""Running a study, remaking one of its data sets or fits, and scoring estimates made elsewhere."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl
from threadpoolctl import threadpool_limits

from simbench.api.results import FieldFit, Results
from simbench.errors import InputError
from simbench.plugins.registry import Given
from simbench.plugins.truth import Simulation
from simbench.run.field import finished, tables_of
from simbench.run.filler import Progress
from simbench.run.folder import REPORT, claimed, read_manifest
from simbench.run.identity import storage_key
from simbench.run.outside import OutsideEstimates
from simbench.run.replay import find_task
from simbench.run.runner import run_study
from simbench.run.store import Store
from simbench.run.task import Task
from simbench.run.workers import Machines
from simbench.study.plan import load_study
from simbench.surveys.files import Data


def run(
    study: str | Path | Mapping[str, Any],
    *,
    out: str | Path | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    cells: Sequence[str] | None = None,
    estimators: Sequence[str] | None = None,
    add: Sequence[Given] = (),
    plugins: Sequence[Given] = (),
    workers: int | None = None,
    address: str | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Results:
    """Run a study file, a bundled study by name, or a dict with a study file's keys.

    `add` brings further estimators, with their defaults: names, files, classes or functions.
    `plugins` makes such plugins known by name to the study. Fits that `out` already holds are not
    repeated. `progress` is called with the number of fits done and the number in all. `address`
    is that of a Ray cluster.
    """
    machines = Machines.of(workers, address)
    plan = load_study(
        study,
        replicates=replicates,
        seed=seed,
        time_limit=time_limit,
        cells=cells,
        estimators=estimators,
        add=add,
        plugins=plugins,
    )
    folder = Path("results", plan.name) if out is None else Path(out)
    with claimed(folder, "run"):
        run_study(plan, folder, machines, progress or (lambda done, total: None))
        return _reported(folder)


def score(
    data: Data,
    *,
    truth: float | None = None,
    columns: Mapping[str, str] | None = None,
    baseline: str | None = None,
    sheet: str | None = None,
    out: str | Path | None = None,
) -> Results:
    """Score a file or table with a row for each estimate. `columns` maps roles to its headers."""
    estimates = OutsideEstimates(data, truth, columns or {}, baseline, sheet)
    name = Path(data).stem if isinstance(data, str | Path) else "estimates"
    folder = Path("results", name) if out is None else Path(out)
    with claimed(folder, "score"):
        estimates.write(folder, name)
        return _reported(folder)


def _reported(folder: Path) -> Results:
    results = Results(folder, read_manifest(folder))
    results.save_report(folder / REPORT)
    return results


def simulate(
    study: str | Path, *, cell: str | None = None, replicate: int = 1, seed: int | None = None
) -> Simulation:
    """One data set of a study, or of a results folder, exactly as its estimators see it."""
    return find_task(study, cell, None, seed, fits=False).simulate(_checked(replicate))


def replay(
    study: str | Path,
    *,
    cell: str | None = None,
    estimator: str | None = None,
    replicate: int = 1,
    seed: int | None = None,
) -> FieldFit:
    """Redo one fit of a study, or of a results folder, in this process. Its errors are raised."""
    task = find_task(study, cell, estimator, seed, fits=True)
    with threadpool_limits(1):
        made = task.simulate(_checked(replicate))
        fit, matched, row = finished(task.fit(replicate, made), made.truth.get)
    label = f"replicate {replicate} of {cell or study}"
    about = {"data": label, "rows": len(made.survey), "seed": task.seed}
    tables = tables_of(fit, matched, row | {"replicate": replicate}, task.estimator, label, about)
    if task.key:
        tables.manifest["fit"]["notes"].append(
            _verdict(task, Path(study), replicate, tables.estimates)
        )
    return FieldFit.of(tables)


def _checked(replicate: int) -> int:
    if replicate < 1:
        raise InputError(f"--replicate cannot be {replicate}. Replicates count from 1.")
    return replicate


def _verdict(task: Task, folder: Path, replicate: int, estimates: pl.DataFrame) -> str:
    batches = Store(folder).batches(task.key, replicate)
    stored = pl.concat(own.filter(replicate=replicate) for own in batches)
    if not len(stored):
        return "The folder holds no such replicate to compare this with."
    before = stored["estimates"].explode().drop_nulls().struct.unnest()
    if before.equals(estimates.filter(pl.col("quantity") != "elpd_loo")):
        return "The estimates are exactly the stored ones."
    if task.key != storage_key(task.seed, task.scenario, task.estimator):
        return "The estimates differ from the stored ones: the code has changed since the run."
    return "The estimates differ from the stored ones: a plugin has randomness besides rng."
