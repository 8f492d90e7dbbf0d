"""A worker's job: simulate, fit and score a few replicates."""

import os
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import pyarrow as pa
from threadpoolctl import threadpool_limits

from simbench.errors import NotApplicable
from simbench.estimates import Fit, as_fit
from simbench.plugins.protocols import Estimator, Scenario
from simbench.plugins.settings import Configured
from simbench.plugins.truth import Simulation
from simbench.run.identity import generator, storage_key
from simbench.run.limits import Limits
from simbench.run.records import Row, describe, records
from simbench.scoring.elpd import elpd_of
from simbench.scoring.matching import Matched, match
from simbench.surveys.survey import Survey

_MALFORMED = pa.ArrowException, TypeError, ValueError  # as from a name that is not text


@dataclass(frozen=True)
class Task:
    """Some replicates of one estimator in one cell, to be stored under `key`."""

    key: str
    seed: int
    scenario: Configured[Scenario]
    estimator: Configured[Estimator]
    replicates: tuple[int, ...]

    @classmethod
    def of(
        cls, seed: int, scenario: Configured[Scenario], estimator: Configured[Estimator]
    ) -> Self:
        """A task with no replicates yet."""
        return cls(storage_key(seed, scenario, estimator), seed, scenario, estimator, ())

    def __call__(self, limits: Limits) -> pa.Table:
        # A sum's last digits depend on the number of threads, and chains amplify that.
        with threadpool_limits(1), limits.enforced() as clock:
            rows = [self._attempt(replicate, clock) for replicate in self.replicates]
        try:
            return records(rows)
        except _MALFORMED:
            return pa.concat_tables(map(self._alone, rows))

    def _alone(self, row: Row) -> pa.Table:
        try:
            return records([row])
        except _MALFORMED:
            return replace(self, replicates=(row[0]["replicate"],)).failed(traceback.format_exc())

    def failed(self, message: str) -> pa.Table:
        """The records of this task when it could not be run."""
        return records(
            [
                ({"replicate": n, "status": "failed", "message": message}, ())
                for n in self.replicates
            ]
        )

    def simulate(self, replicate: int) -> Simulation:
        return self.scenario.plugin.simulate(generator(self.seed, replicate, self.scenario))

    def fit(self, replicate: int, simulation: Simulation) -> Fit:
        rng = generator(self.seed, replicate, self.scenario, self.estimator)
        return as_fit(self.estimator.plugin.fit(Survey(simulation.survey), rng))

    def _attempt(self, replicate: int, clock: Callable[[bool], None]) -> Row:
        start = cpu_seconds()
        matched: Sequence[Matched] = ()
        try:
            try:
                clock(True)
                columns, matched = self._row(replicate)
            finally:
                clock(False)
        except NotApplicable as reason:
            columns = {"status": "skipped", "message": str(reason)}
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            advice = "The fit passed its memory_limit." * isinstance(error, MemoryError)
            columns = {"status": "failed", "message": traceback.format_exc() + advice}
        return {"replicate": replicate, "seconds": cpu_seconds() - start, **columns}, matched

    def _row(self, replicate: int) -> Row:
        simulation = self.simulate(replicate)
        fit = self.fit(replicate, simulation)
        matched = [match(q, each, simulation.truth.get(q)) for q, each in fit.estimates.items()]
        columns = describe(fit)
        if elpd := elpd_of(fit, simulation.held_out):
            columns |= elpd.columns() | {"scores": elpd.scores()}
        return columns, matched


def cpu_seconds() -> float:
    """The time of this process, and of the programs that it has run."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
