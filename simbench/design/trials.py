"""Trying designs: making their fits, with the runner and store of a study, and measuring them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from simbench.design.pilot import PilotTask, with_parameters
from simbench.design.plan import Design, changed
from simbench.design.targets import ANSWERED, Measured, Target
from simbench.errors import InputError
from simbench.run.scheduler import Scheduler
from simbench.run.task import Task
from simbench.scoring.change import change_found
from simbench.scoring.names import COMPARISONS
from simbench.scoring.plan import Scoring
from simbench.scoring.pooling import measure
from simbench.store.identity import digest
from simbench.store.parts import Store
from simbench.store.records import FIT_COLUMNS
from simbench.store.tables import cell_measures
from simbench.study.plan import Pairing

Change = tuple[tuple[str, float], ...]
_SCORED = ("ok", "unconverged")


@dataclass(frozen=True)
class Trial:
    """Some replicates of one design. Stage 0 is the search's; each later one has fresh seeds."""

    design: int
    stage: int
    replicates: int
    measured: Mapping[Target, Measured]
    summary: pl.DataFrame  # every metric of the targets' quantities
    fits: pl.DataFrame


class Trials:
    """The trials of one estimator."""

    def __init__(self, design: Design, label: str, store: Store, scheduler: Scheduler) -> None:
        self._design, self._label, self._store, self._scheduler = design, label, store, scheduler
        self._targets = design.targets[label]
        self._labels = {label}
        if any(target.metric in (*COMPARISONS, "elpd_best") for target in self._targets):
            self._labels = set(design.setting.file.estimators)

    def __call__(self, replicates: Mapping[int, int], stage: int) -> list[Trial]:
        """Bring each design up to its number of replicates."""
        tasks = {design: self._tasks(design, stage) for design in replicates}
        self._scheduler.fill((t, n) for d, n in replicates.items() for t in tasks[d].values())
        trials = [self._trial(d, stage, n, tasks[d]) for d, n in replicates.items()]
        for target in self._targets if len(trials) > 1 else ():
            self._refuse_missing(target, trials)
        return trials

    def _tasks(self, design: int, stage: int) -> dict[tuple[str, Change, str], Task]:
        pairings = self._design.setting.pairings(self._design.space.point(design))
        wanted = dict.fromkeys((target.cell, target.change) for target in self._targets)
        return {
            (cell, change, pairing.label): self._task(pairing, change, design, stage)
            for cell, change in wanted
            for pairing in pairings
            if pairing.cell.label == cell
            and pairing.label in ({self._label} if change else self._labels)
        }

    def _task(self, pairing: Pairing, change: Change, design: int, stage: int) -> Task:
        setting, scenario = self._design.setting, pairing.cell.scenario
        seed = setting.file.seed
        seed = int(digest(seed, "confirmation", stage)[:15], 16) if stage else seed
        settings = scenario.settings
        if change:
            scenario = with_parameters(scenario, changed(settings, dict(change)), setting.source)
        task = Task.of(seed, scenario, pairing.estimator)
        if not setting.draws:
            return task
        set_by_cell = setting.file.cells.get(pairing.cell.parent, {})
        order = np.random.default_rng([seed, design]).permutation(len(setting.draws))
        draws = [{k: v for k, v in setting.draws[i].items() if k not in set_by_cell} for i in order]
        draws = [draw | changed(settings | draw, dict(change)) for draw in draws]
        return PilotTask(**vars(replace(task, key=digest(task.key, draws)[:24])), draws=draws)

    def _trial(
        self, design: int, stage: int, count: int, tasks: Mapping[tuple[str, Change, str], Task]
    ) -> Trial:
        quantities = {q for t in self._targets for q in (t.quantity, t.quantity.partition("[")[0])}
        is_wanted = pl.element().struct.field("quantity").is_in(list(quantities))
        records = {
            name: pl.concat(
                batch.with_columns(pl.col("scores", "estimates").list.filter(is_wanted))
                for batch in self._store.batches(task.key, count)
            )
            for name, task in tasks.items()
        }
        tables = []
        for cell in dict.fromkeys(target.cell for target in self._targets):
            batches = {
                label: [table] for (*at, label), table in records.items() if at == [cell, ()]
            }
            made = cell_measures(cell, batches, Scoring(self._design.setting.baseline))
            for table in (
                made["summary"],
                made["comparisons"].filter(pl.col("metric").is_in(COMPARISONS)),
            ):
                tables.append(
                    table.filter(estimator=self._label).select(
                        "cell", "quantity", "metric", *Measured._fields
                    )
                )
        summary = pl.concat(tables).fill_null(math.nan)
        measured = {t: self._measure(t, records, summary) for t in self._targets}
        fits = pl.concat(
            table.select(
                pl.lit(cell).alias("cell"), pl.lit(label).alias("estimator"), *FIT_COLUMNS.names
            )
            for (cell, _, label), table in records.items()
        )
        return Trial(design, stage, count, measured, summary, fits)

    def _measure(
        self,
        target: Target,
        records: Mapping[tuple[str, Change, str], pl.DataFrame],
        summary: pl.DataFrame,
    ) -> Measured:
        fits = records[target.cell, (), self._label]
        if target.metric == ANSWERED:
            values = fits["status"].is_in(_SCORED).to_numpy().astype(float)
        elif target.change:
            after = records[target.cell, target.change, self._label]
            values = change_found(fits, after, target.quantity)
        else:
            return look_up(summary, target, target.metric)
        if len(values) < 2:
            return Measured()
        return Measured(**measure(float(values.mean()), values))

    def _refuse_missing(self, target: Target, trials: list[Trial]) -> None:
        answered = (t.fits.filter(cell=target.cell, estimator=self._label) for t in trials)
        if any(trial.measured[target].n for trial in trials):
            return
        if all(fits["status"].is_in(_SCORED).all() for fits in answered):
            summary = trials[-1].summary.filter(cell=target.cell, quantity=target.quantity)
            others = ", ".join(summary["metric"])
            advice = f"Its metrics for {target.quantity} are {others}."
            raise InputError(
                f"{self._design.setting.source}: {self._label} gives no {target.name}. "
                + (advice if others else f"It does not estimate {target.quantity}: choose another.")
            )


def look_up(summary: pl.DataFrame, target: Target, metric: str) -> Measured:
    """A metric of a target's quantity, in its cell."""
    rows = summary.filter(cell=target.cell, quantity=target.quantity, metric=metric)
    return Measured(*rows.select(Measured._fields).row(0)) if len(rows) else Measured()
