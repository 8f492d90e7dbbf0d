"""Checks of a scenario."""

from collections.abc import Iterator

import numpy as np
from pydantic import ValidationError

from simbench.conformance.outcome import Failure, Outcome, attempt
from simbench.errors import NotApplicable
from simbench.plugins.protocols import Scenario
from simbench.plugins.truth import Simulation
from simbench.run.data_set import truth_table
from simbench.surveys.survey import Survey


def check_scenario(scenario: Scenario) -> Iterator[Outcome]:
    first = attempt("output names and shapes", lambda: _shapes(scenario))
    yield first
    if first.result == "passed":
        yield attempt("same answer for the same seed", lambda: _seeded(scenario))
        yield attempt("small surveys", lambda: _small(scenario))


def _simulate(scenario: Scenario, seed: int) -> Simulation:
    made = scenario.simulate(np.random.default_rng(seed))
    if not isinstance(made, Simulation):
        raise Failure(f"simulate must return a simbench.Simulation, not {type(made).__name__}")
    return made


def _shapes(scenario: Scenario) -> str:
    made, kind = _simulate(scenario, 1), scenario.makes
    promised = {*kind.columns, *(scenario.columns() or ())}
    if missing := sorted(promised - set(made.survey.columns)):
        raise Failure(f"the survey lacks the columns {', '.join(missing)}")
    if kind.check:
        kind.check(Survey(made.survey))
    truth = truth_table(made)
    if not len(truth) or not truth["truth"].is_finite().all():
        raise Failure("the truth must hold at least one quantity, and only finite numbers")
    if unknown := sorted(set(scenario.headline) - set(made.truth)):
        raise Failure(f"headline names {', '.join(unknown)}, which has no truth")
    return f"{len(made.survey)} rows; truth for {', '.join(made.truth)}"


def _seeded(scenario: Scenario) -> str:
    first, other, again = (_simulate(scenario, seed) for seed in (1, 2, 1))
    if not (first.survey.equals(again.survey) and truth_table(first).equals(truth_table(again))):
        raise Failure("one seed gave two data sets. Use no randomness but rng, and keep no state")
    if first.survey.equals(other.survey):
        raise Failure("two seeds gave one data set. Draw from rng")
    return "and another for another seed"


def _small(scenario: Scenario) -> str:
    """Try each whole-number parameter at the least value, from 0 or 1, that it accepts."""
    tried, settings = [], {name: getattr(scenario, name) for name in type(scenario).model_fields}
    for name, value in settings.items():
        bounded = type(scenario).model_fields[name].metadata
        for least in ((0, 1) if bounded else (1,)) if type(value) is int else ():
            try:
                small = type(scenario).model_validate(settings | {name: least})
            except ValidationError:
                continue
            truth_table(_simulate(small, 1))
            tried.append(f"{name} = {least}")
            break
    if not tried:
        raise NotApplicable("it has no whole-number parameter to shrink")
    return ", ".join(tried)
