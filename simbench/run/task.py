"""A worker's job: simulate, fit and score a few replicates."""

import os
import time
import traceback
from dataclasses import dataclass
from typing import Any, Self

import pyarrow as pa
from threadpoolctl import threadpool_limits

from simbench.errors import NotApplicable
from simbench.estimates import Fit, as_fit
from simbench.plugins.protocols import Estimator, Scenario
from simbench.plugins.settings import Configured
from simbench.plugins.truth import Simulation
from simbench.run.identity import generator, storage_key
from simbench.run.records import describe, record
from simbench.scoring.elpd import elpd_of
from simbench.scoring.matching import match
from simbench.scoring.metrics import score
from simbench.surveys.survey import Survey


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

    def __call__(self) -> pa.Table:
        # A sum's last digits depend on the number of threads, and chains amplify that.
        with threadpool_limits(1):
            return pa.concat_tables([self._attempt(replicate) for replicate in self.replicates])

    def failed(self, message: str) -> pa.Table:
        """The records of this task when it could not be run."""
        rows = ({"replicate": n, "status": "failed", "message": message} for n in self.replicates)
        return pa.concat_tables(map(record, rows))

    def simulate(self, replicate: int) -> Simulation:
        return self.scenario.plugin.simulate(generator(self.seed, replicate, self.scenario))

    def fit(self, replicate: int, simulation: Simulation) -> Fit:
        rng = generator(self.seed, replicate, self.scenario, self.estimator)
        return as_fit(self.estimator.plugin.fit(Survey(simulation.survey), rng))

    def _attempt(self, replicate: int) -> pa.Table:
        start = cpu_seconds()

        def timed(**columns: Any) -> dict[str, Any]:
            return {"replicate": replicate, "seconds": cpu_seconds() - start, **columns}

        try:
            simulation = self.simulate(replicate)
            fit = self.fit(replicate, simulation)
            matched = [match(q, each, simulation.truth.get(q)) for q, each in fit.estimates.items()]
            scores = [row for quantity in matched for row in score(quantity)]
            columns = describe(fit)
            if elpd := elpd_of(fit, simulation.held_out):
                scores += elpd.scores()
                columns |= elpd.columns()
            return record(timed(**columns, scores=scores), matched)
        except NotApplicable as reason:
            return record(timed(status="skipped", message=str(reason)))
        except (Exception, SystemExit):
            return record(timed(status="failed", message=traceback.format_exc()))


def cpu_seconds() -> float:
    """The time of this process, and of the programs that it has run."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
