"""How much harm each broken assumption does, and at what amount it starts to."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from simbench.stress.plan import UNBROKEN, Ladder, StressPlan

TOLERATED_ERROR = 10.0
"""In percent."""
LOW_COVERAGE = 0.85


@dataclass(frozen=True)
class Step:
    """One level of a ladder for one estimator. A measure that no survey gave is None."""

    level: float | None
    error: float | None
    coverage: float | None
    noticed: float
    answered: float

    @property
    def is_biased(self) -> bool:
        return self.error is not None and abs(self.error) > TOLERATED_ERROR

    @property
    def is_overconfident(self) -> bool:
        return self.coverage is not None and self.coverage < LOW_COVERAGE


@dataclass(frozen=True)
class Harm:
    ladder: Ladder
    unbroken: Step
    steps: Sequence[Step]

    @property
    def worst(self) -> float:
        """The largest percent error, of either sign."""
        return max((abs(step.error) for step in self.steps if step.error is not None), default=0.0)

    @property
    def first_biased(self) -> Step | None:
        return next((step for step in self.steps if step.is_biased), None)

    @property
    def threshold(self) -> float | None:
        """The level at which the error passes the tolerated one, on a line between two steps.

        None if it never does, or if no milder step with a level is within it.
        """
        if (past := self.first_biased) is None or past.level is None or past.error is None:
            return None
        start, level, error = self.ladder.start, self.ladder.start, self.unbroken.error
        for step in self.steps[: self.steps.index(past)]:
            if step.level is None or step.error is None:
                continue
            if start is None or (step.level - start) * (past.level - start) > 0:
                level, error = step.level, step.error
        if level is None or error is None or abs(error) > TOLERATED_ERROR:
            return None
        limit = TOLERATED_ERROR if past.error > 0 else -TOLERATED_ERROR
        return level + (past.level - level) * (limit - error) / (past.error - error)


def harms(plan: StressPlan, table: pl.DataFrame, estimator: str) -> list[Harm]:
    """The worst first: by error, with one that only spoils the intervals above a harmless one."""

    def steps(assumption: str) -> list[Step]:
        rows = table.filter(assumption=assumption, estimator=estimator)
        columns = "level", "median_pe", "coverage_95", "noticed", "answered"
        return [Step(*row) for row in rows.select(columns).iter_rows()]

    def rank(harm: Harm) -> tuple[bool, bool, float]:
        is_overconfident = any(step.is_overconfident for step in harm.steps)
        is_biased = harm.first_biased is not None
        return is_biased, is_biased or is_overconfident, harm.worst

    found = [Harm(each, steps(UNBROKEN)[0], steps(each.parameter)) for each in plan.ladders]
    return sorted(found, key=rank, reverse=True)
