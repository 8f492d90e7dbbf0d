"""Fitting some of a sheet's rows, or each group of them by itself."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from simbench.errors import InputError
from simbench.field.fitting import description_of, fit_field, tables_of
from simbench.field.tables import FitTables, combined
from simbench.plugins.protocols import Estimator
from simbench.plugins.settings import Configured
from simbench.surveys.subsets import column_named, levels_of, subset
from simbench.surveys.survey import Survey
from simbench.workers.limits import Limits
from simbench.workers.pool import Machines, Workers

_MOST_GROUPS = 500
_NO_TIME_LIMIT = 1e7


def rows_where(
    survey: Survey, estimator: Estimator, where: Mapping[str, Any]
) -> tuple[Survey, list[str]]:
    """The rows that have one of the values given for each column, and notes."""
    notes = []
    for name, given in where.items():
        values = list(map(str, given)) if isinstance(given, list | tuple | set) else [str(given)]
        column = column_named(survey, name, "--where")
        survey, more = subset(survey, estimator.sheet_layout(survey), column, values, "--where")
        notes += [f"Only the rows whose {name} is {' or '.join(values)} are used.", *more]
    return survey, notes


@dataclass(frozen=True)
class _GroupFit:
    """A worker's job. Bad input in one group fails that group alone."""

    key: str
    survey: Survey
    estimator: Configured[Estimator]
    seed: int
    label: str
    notes: Sequence[str]
    replicates: tuple[int, ...] = (1,)

    def __call__(self, limits: Limits) -> FitTables | InputError:
        try:
            fit = fit_field(self.survey, self.estimator, self.seed, self.label, self.notes)
        except InputError as error:
            return error
        return replace(fit, raw=fit.raw and replace(fit.raw, predictive=None), estimator=None)

    def failed(self, message: str) -> FitTables:
        row = {"replicate": 1, "status": "failed", "message": message}
        about = description_of(self.survey, None, self.seed)
        fit = tables_of(None, (), row, self.estimator, self.label, about)
        return replace(fit, estimates=fit.estimates.drop("truth"))


def fit_groups(
    survey: Survey,
    estimator: Configured[Estimator],
    by: str,
    seed: int,
    label: str,
    notes: Sequence[str],
    workers: int | None,
) -> FitTables:
    column, layout = column_named(survey, by, "--by"), estimator.plugin.sheet_layout(survey)
    levels = levels_of(survey, column)
    if not 0 < len(levels) <= _MOST_GROUPS:
        raise InputError(
            f"--by: {by} has {len(levels):,} values. It should have 1 to {_MOST_GROUPS}."
        )
    jobs = []
    for level in levels:
        rows, more = subset(survey, layout, column, [level], "--by")
        jobs.append(_GroupFit(level, rows, estimator, seed, label, [*notes, *more]))
    machines = Machines(min(Machines.of(workers, None).workers or 1, len(jobs)), None)
    with ExitStack() as stack:
        done = {
            job.key: fit
            for job, fit in Workers(machines, Limits(_NO_TIME_LIMIT), stack).run(iter(jobs))
        }
    if all(isinstance(fit, InputError) for fit in done.values()):
        raise done[levels[0]]
    groups = {}
    for job in jobs:
        fit = done[job.key]
        groups[job.key] = (
            job.failed(str(fit))
            if isinstance(fit, InputError)
            else replace(fit, estimator=estimator)
        )
    about = description_of(survey, None, seed)
    about["reading"] = f"{len(survey):,} rows, in {len(levels):,} groups by {by}."
    return combined(groups, about | {"by": by})
