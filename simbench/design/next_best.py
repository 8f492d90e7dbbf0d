"""A few other designs to set beside the recommended one, read from the fitted curves."""

from typing import Any

import numpy as np

from simbench.design.assessment import Assessment
from simbench.design.plan import Design
from simbench.design.ranges import ENDS
from simbench.design.search import Outcome
from simbench.design.targets import ANSWERED
from simbench.design.wording import worst_cells

_MOST = 3
_APART = 0.1  # of an axis, for two designs to be worth a row each
_PRICES = (0.75, 1.33, 0.5)  # over the recommended design's


def next_best(design: Design, outcome: Outcome, assessment: Assessment) -> list[dict[str, Any]]:
    """Those that work with another allocation of effort; then what less or more would buy."""
    others = _other_allocations(design, assessment)
    others += [each for each in _cheaper_and_dearer(design, assessment) if each not in others]
    chosen = sorted(others[:_MOST], key=lambda each: design.price[each])
    return [_row(design, outcome, assessment, each) for each in chosen]


def _other_allocations(design: Design, assessment: Assessment) -> list[int]:
    """The best design for other values of the parameter that has fewest, such as the visits."""
    space = design.space
    varied = [k for k, size in enumerate(space.shape) if size > 1]
    if not varied or (len(varied) == 1 and space.axes[varied[0]].is_numeric):
        return []
    k = min(varied, key=lambda k: space.shape[k])
    apart = _APART if space.axes[k].range else 1e-9
    chosen, free = [assessment.leader], assessment.safe.copy()
    while len(chosen) <= _MOST:
        free &= abs(space.places[:, k] - space.places[chosen[-1], k]) >= apart
        if not free.any():
            break
        chosen.append(int(np.where(free, assessment.loss, np.inf).argmin()))
    return chosen[1:]


def _cheaper_and_dearer(design: Design, assessment: Assessment) -> list[int]:
    numeric = [axis for axis in design.space.axes if axis.is_numeric]
    if not numeric:
        return []
    line = design.space.along(assessment.leader, max(numeric, key=lambda axis: len(axis.values)))
    if (budget := design.setting.file.budget) is not None:
        line = line[design.cost[line] <= budget]
    price = design.price[assessment.leader]
    nearest = (int(line[abs(design.price[line] - share * price).argmin()]) for share in _PRICES)
    return [each for each in dict.fromkeys(nearest) if design.price[each] != price]


def _row(design: Design, outcome: Outcome, assessment: Assessment, other: int) -> dict[str, Any]:
    targets = [target for target in outcome.surrogates if target.metric != ANSWERED]
    predicted = {}
    for target in worst_cells(outcome.final, targets):
        surrogate = outcome.surrogates[target]
        quantiles = np.quantile(surrogate.draws[other], [0.5, *ENDS])
        value, lower, upper = surrogate.scale.to_original_scale(quantiles).tolist()
        predicted[target.name] = {
            "cell": target.cell,
            "name": target.name,
            "value": value,
            "lower_95": lower,
            "upper_95": upper,
            "text": f"{target.figure(value)} ({target.figure(lower)} to {target.figure(upper)})",
        }
    return {
        "design": design.space.point(other),
        "cost": float(design.cost[other]),
        "chance": float(assessment.chance[other]),
        "predicted": list(predicted.values()),
    }
