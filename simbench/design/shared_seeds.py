"""Fitting several designs on the same random numbers, to see whether they differ at all."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from simbench.estimates import Fit
from simbench.plugins.protocols import Scenario
from simbench.plugins.settings import Configured
from simbench.plugins.truth import Simulation
from simbench.run.task import Task, running
from simbench.store.identity import digest, seed_of
from simbench.study.plan import Pairing


@dataclass(frozen=True)
class SharedSeedTask(Task):
    """Its seeds are those of the scenario `like`, and not of its own."""

    like: Configured[Scenario] = field(kw_only=True)

    def simulate(self, replicate: int) -> Simulation:
        with running(self.scenario, seed_of(self.seed, replicate, self.like)) as rng:
            return self.scenario.plugin.simulate(rng)

    def fit(self, replicate: int, simulation: Simulation) -> Fit:
        return Task.fit(replace(self, scenario=self.like), replicate, simulation)


def with_shared_seeds(seed: int, pairings: Sequence[Pairing]) -> list[Task]:
    tasks = [Task.of(seed, pairing.cell.scenario, pairing.estimator) for pairing in pairings]
    keys = [digest(task.key, "with the seeds of", tasks[0].key)[:24] for task in tasks]
    return [
        SharedSeedTask(**vars(replace(task, key=key)), like=tasks[0].scenario)
        for task, key in zip(tasks, keys, strict=True)
    ]
