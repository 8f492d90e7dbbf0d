"""Trying a user's plugins on a data set or two, for faults that would spoil every fit quietly."""

import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from simbench.dependencies.scope import within
from simbench.errors import InputError
from simbench.plugins.protocols import Estimator, Scenario
from simbench.plugins.r_script import RScript
from simbench.plugins.settings import Configured
from simbench.plugins.truth import Simulation
from simbench.run import global_generators
from simbench.run.data_set import truth_table
from simbench.store.identity import generator
from simbench.study.plan import Pairing
from simbench.surveys.survey import Survey
from simbench.workers.limits import Limits, OutOfTime

_SECONDS = 5  # after which no further cell is tried
_MOST_TRIES = 20
_FIX = (
    "Draw everything from rng, as in rng.normal(0, 1, n) or scipy.stats.norm.rvs(size=n, "
    "random_state=rng), and keep no state between calls."
)


class _Refusal(InputError):
    """A fault found here, as against an error of the plugin's, which the fits will report."""


def preflight(pairings: Iterable[Pairing], seed: int, limits: Limits) -> list[str]:
    """Raises `InputError`, or returns warnings."""
    found: list[str] = []
    cells, estimators, started = set[str](), set[str](), time.monotonic()
    for pairing in pairings:
        cell, estimator = pairing.cell, pairing.estimator
        has_time = not cells or time.monotonic() < started + _SECONDS
        is_users = cell.scenario.scope or isinstance(cell.scenario.plugin, RScript)
        if is_users and cell.label not in cells and has_time:
            cells.add(cell.label)
            with _trial(limits):
                found += _check_randomness(cell.scenario, cell.label, seed)
        inspects = type(estimator.plugin).inspect_survey is not Estimator.inspect_survey
        if inspects and pairing.label not in estimators:
            estimators.add(pairing.label)
            with _trial(limits):
                found += _inspect(pairing, seed)
    return found


@contextmanager
def _trial(limits: Limits) -> Iterator[None]:
    try:
        with (
            global_generators.restored(),
            warnings.catch_warnings(action="ignore"),
            limits.enforced() as clock,
        ):
            clock(True)
            yield
    except _Refusal as refusal:
        raise InputError(str(refusal)) from None
    except (Exception, SystemExit, OutOfTime):
        pass


def _inspect(pairing: Pairing, seed: int) -> list[str]:
    survey = Survey(_simulate(pairing.cell.scenario, seed, 1, global_seed=1).survey)
    try:
        with within(pairing.estimator.scope):
            cautions = pairing.estimator.plugin.inspect_survey(survey)
    except InputError as error:
        raise _Refusal(f"[estimators.{pairing.label}]: {error}") from None
    return [f"{pairing.label}: {caution}" for caution in cautions]


def _check_randomness(scenario: Configured[Scenario], cell: str, seed: int) -> list[str]:
    subject = f'The scenario "{scenario.name}", in the cell {cell},'
    global_generators.seed(1)
    untouched = global_generators.next_numbers()
    first = _simulate(scenario, seed, 1, global_seed=1)
    uses_global = global_generators.next_numbers() != untouched
    for attempt in range(_MOST_TRIES if uses_global else 1):
        if not _same(first, _simulate(scenario, seed, 1, global_seed=2 + attempt)):
            source = "a global random generator" if uses_global else "something other than rng"
            raise _Refusal(
                f"{subject} draws from {source}: one seed gave two data sets. The estimators "
                f"would not see the same data, and the study could not be repeated. {_FIX}"
            )
    others = (_simulate(scenario, seed, n, global_seed=n) for n in range(2, _MOST_TRIES))
    if not all(_same(first, other) for other in others):
        return []
    if uses_global:
        raise _Refusal(
            f"{subject} gives every replicate the same data set, since it sets the seed of a "
            f"global random generator. {_FIX}"
        )
    return [
        f"{subject} gave the same data set in each of the first {_MOST_TRIES - 1} replicates, so "
        "the Monte Carlo errors say nothing about other data. Unless that is meant, draw from rng "
        "and not from a generator with a fixed seed; or in R, remove set.seed."
    ]


def _simulate(
    scenario: Configured[Scenario], seed: int, replicate: int, *, global_seed: int
) -> Simulation:
    global_generators.seed(global_seed)
    with within(scenario.scope):
        return scenario.plugin.simulate(generator(seed, replicate, scenario))


def _same(one: Simulation, other: Simulation) -> bool:
    if one.held_out is not None and not one.held_out.equals(other.held_out):  # type: ignore[arg-type]
        return False
    return one.survey.equals(other.survey) and truth_table(one).equals(truth_table(other))
