"""Running a design from its plan to its files."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from simbench.design.answer import answer
from simbench.design.assessment import Assessment
from simbench.design.idle import idle_parameters
from simbench.design.plan import Design
from simbench.design.ranges import ranges_of, ranges_text
from simbench.design.results import ANSWER
from simbench.design.search import Outcome, Question, Search
from simbench.design.tables import design_tables
from simbench.design.trials import Trials
from simbench.plugins.objects import written_form
from simbench.run.preflight import preflight
from simbench.run.scheduler import Scheduler
from simbench.store.fingerprint import fingerprints_of
from simbench.store.folder import manifest_of, save_manifest
from simbench.store.parts import Store
from simbench.store.saving import staged
from simbench.workers.limits import Limits
from simbench.workers.pool import Machines, Workers


def run_design(
    design: Design,
    folder: Path,
    machines: Machines,
    progress: Callable[[str], None],
    *,
    force: bool = False,
) -> None:
    """Search for each estimator in turn. Repeating it retraces the same steps from the store."""
    file, store, fixed = design.setting.file, Store(folder, force=force), design.costs.fixed
    affordable = np.inf if file.budget is None else file.budget - fixed + 1e-9

    def report(label: str, replicates: int, assessment: Assessment) -> None:
        state = (
            ranges_text(ranges_of(design.space, assessment))
            if assessment.is_feasible
            else "none works"
        )
        progress(f"{label}: after {replicates:,} replicates, {state}")

    keys = file.model_dump(mode="json", fallback=written_form)
    pairings = design.setting.pairings(design.space.point(0))
    keys["searched"] = [axis.name for axis in design.space.axes]
    about = {"design": {"name": design.setting.path.stem, **keys}} | fingerprints_of(pairings)
    limits = Limits(file.time_limit, file.memory_limit)
    design = replace(design, notes=[*preflight(pairings, file.seed, limits), *design.notes])
    outcomes, idle = {}, {}
    with ExitStack() as stack, threadpool_limits(1):
        scheduler = Scheduler(store, Workers(machines, limits, stack), lambda done, total: None)
        for label, targets in design.targets.items():
            trials = Trials(design, label, store, scheduler)
            if not design.space.axes:
                progress(f"{label}: simulating the design {file.replicates:,} times")
                outcomes[label] = Outcome.of_fixed(*trials({0: file.replicates}, 1))
                continue
            progress(f"{label}: trying a first spread of designs")
            question = Question(
                design.space, design.price, affordable, targets, file.tolerance, file.max_replicates
            )
            rng = np.random.default_rng(file.seed)
            outcomes[label] = Search(question, trials, rng, partial(report, label)).run()
            idle[label] = idle_parameters(design, outcomes[label], trials.are_identical)
    tables = design_tables(design, outcomes)
    text = json.dumps(answer(design, outcomes, idle), indent=2)
    with staged(folder, replacing="design") as staging:
        for name, table in tables.items():
            table.write_parquet(staging / f"{name}.parquet")
        (staging / ANSWER).write_text(text + "\n", encoding="utf-8")
        save_manifest(staging, manifest_of("design", about), folder)
