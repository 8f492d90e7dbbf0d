"""Finding the searched parameters that make no difference."""

from collections.abc import Callable, Sequence

import numpy as np

from simbench.design.plan import Design
from simbench.design.search import Outcome

_UNCLEAR, _CERTAIN = 2.0, 5.0  # standard errors of a difference along an axis
_MOST_CHOICES = 8


def idle_parameters(
    design: Design, outcome: Outcome, are_identical: Callable[[Sequence[int]], bool]
) -> dict[str, bool]:
    """True for one that changes no result at all, False for one whose effect is lost in noise."""
    found: dict[str, bool] = {}
    for axis in design.space.axes if outcome.assessment else ():
        if len(line := design.space.along(outcome.final.design, axis)) < 2:
            continue
        if (evidence := _evidence(outcome, line.tolist())) >= _CERTAIN:
            continue
        compared = line[[0, -1]] if axis.is_numeric else line[:_MOST_CHOICES]
        sought = design.setting.smallest
        if not (sought and sought.between_surveys) and are_identical(compared.tolist()):
            found[axis.name] = True
        elif evidence < _UNCLEAR and outcome.is_feasible:
            found[axis.name] = False
    return found


def _evidence(outcome: Outcome, line: list[int]) -> float:
    """The clearest difference, in any target, between the first of these designs and another."""
    clearest = 0.0
    for surrogate in outcome.surrogates.values():
        if surrogate.is_flattened(line):
            clearest = max(clearest, _UNCLEAR)
        apart = surrogate.draws[line[1:]] - surrogate.draws[line[0]]
        clearest = max(clearest, float(np.max(abs(apart.mean(axis=1)) / apart.std(axis=1))))
    return clearest
