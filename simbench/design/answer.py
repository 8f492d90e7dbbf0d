"""A search's answer, as `design.json` has it, with its sentence."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from simbench.design.assessment import LEVEL, Assessment
from simbench.design.causes import causes
from simbench.design.costs import choice_text
from simbench.design.plan import Design
from simbench.design.search import Outcome
from simbench.design.space import Space, is_number
from simbench.design.targets import ANSWERED, Measured, Target
from simbench.design.trials import Trial
from simbench.scoring.names import BIASES
from simbench.study.cells import ONLY_CELL

_ENDS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]


def answer(design: Design, outcomes: Mapping[str, Outcome]) -> dict[str, Any]:
    """The best estimator's answer, and under `estimators` each one's."""
    each = {label: _estimator_answer(design, label, outcome) for label, outcome in outcomes.items()}

    def rank(label: str) -> tuple[bool, float, float]:
        final = outcomes[label].final
        losses = [
            t.sense * (abs(m.value) if t.metric in BIASES and t.sense > 0 else m.value)
            for t, m in final.measured.items()
            if t.sense
        ]
        if not each[label]["feasible"]:
            return True, 0, 0
        return False, max(losses, default=0), design.cost[final.design]

    best = min(each, key=rank)
    totals = {"fits": sum(result["fits"] for result in each.values()), "notes": list(design.notes)}
    return {"estimator": best, **each[best], **totals, "estimators": each}


def _estimator_answer(design: Design, label: str, outcome: Outcome) -> dict[str, Any]:
    final, assessment, budget = outcome.final, outcome.assessment, design.setting.file.budget
    point, cost = design.space.point(final.design), float(design.cost[final.design])
    found: dict[str, Any] = {
        "feasible": outcome.is_feasible,
        **dict.fromkeys(("recommended", "cost", "range", "cost_range", "closest", "cause")),
        "range_level": LEVEL,
        "achieved": [achieved(target, final.measured[target]) for target in shown(final)],
        "settled": outcome.is_settled,
        "fits": sum(len(trial.fits) for trial in outcome.trials),
    }
    if assessment and outcome.is_feasible:
        costs = np.quantile(
            design.cost[assessment.choices[assessment.solved]], _ENDS, method="nearest"
        )
        ranges = ranges_of(design.space, assessment)
        found |= {"recommended": point, "cost": cost, "range": ranges}
        found["cost_range"] = [min(float(costs[0]), cost), max(float(costs[1]), cost)]
        priced = f", at a cost of {cost:,.10g}" if design.setting.file.cost or budget else ""
        aim = "best design within the budget" if budget else "cheapest design that works"
        text = [
            f"With {label}, use {point_text(point)}{priced}.",
            f"On fresh seeds {_results(final, shown(final))}.",
            f"The {aim} has {ranges_text(ranges)} ({LEVEL:.0%} range).",
            *_wrong_side(final),
        ]
    else:
        reasons = causes(outcome, has_budget=budget is not None)
        kinds = [cause.kind for cause in reasons]
        found["cause"] = next((kind for kind in ("failures", "bias") if kind in kinds), "noise")
        found["closest"] = point
        within = "" if budget is None else " and within the budget"
        text = [f"With {label}, no design in range{within} meets the requirements."]
        for cause in reasons:
            at = point_text(design.space.point(cause.trial.design))
            text.append(f"At {at}, {_results(cause.trial, [cause.target])}. {cause.reason}")
    if assessment and not outcome.is_settled:
        text.append("The search reached max_replicates with the answer still in doubt.")
    return found | {"sentence": " ".join(text)}


def shown(trial: Trial) -> list[Target]:
    """The targets worth reporting: each once, and the share answered only if it is not all."""
    limited = {(t.cell, t.name) for t in trial.measured if not t.sense}
    return [
        t
        for t, measured in trial.measured.items()
        if not (t.metric == ANSWERED and measured.value == 1)
        and not (t.sense and (t.cell, t.name) in limited)
    ]


def achieved(target: Target, measured: Measured) -> dict[str, Any]:
    value, mcse = (float(x) if math.isfinite(x) else None for x in measured[:2])
    return {
        "cell": target.cell,
        "quantity": target.quantity,
        "metric": target.metric,
        "name": target.name,
        "value": value,
        "mcse": mcse,
        "n": int(measured.n),
        "at_least": target.at_least,
        "at_most": target.at_most,
    }


def ranges_of(space: Space, assessment: Assessment) -> dict[str, list[Any]]:
    """The ends for a number, and for another choice those that might be best."""
    ranges = {}
    for k, axis in enumerate(space.axes):
        best = space.indices[assessment.choices[assessment.solved], k]
        leader = space.indices[assessment.leader, k]
        if axis.is_numeric:
            low, high = np.quantile(best, _ENDS, method="nearest")
            ranges[axis.name] = [axis.just_above(min(low, leader)), axis.values[max(high, leader)]]
        else:
            shares = np.bincount(best, minlength=len(axis.values)) / len(best)
            ranges[axis.name] = [
                v for i, v in enumerate(axis.values) if shares[i] > _ENDS[0] or i == leader
            ]
    return ranges


def point_text(point: Mapping[str, Any]) -> str:
    return " and ".join(f"{name} = {choice_text(value)}" for name, value in point.items())


def ranges_text(ranges: Mapping[str, Sequence[Any]]) -> str:
    def one(values: Sequence[Any]) -> str:
        texts = list(dict.fromkeys(map(choice_text, values)))
        is_span = len(texts) == 2 and all(map(is_number, values))
        return f"from {texts[0]} to {texts[1]}" if is_span else "= " + " or ".join(texts)

    return " and ".join(f"{name} {one(values)}" for name, values in ranges.items())


def _results(trial: Trial, targets: Sequence[Target]) -> str:
    """Each requirement once, in its worst cell."""
    worst: dict[tuple[str, str], Target] = {}
    for t in sorted(targets, key=lambda t: t.badness(trial.measured[t].value)):
        worst[t.name, t.limits] = t
    parts = []
    for target in (t for t in targets if t in worst.values()):
        value, mcse, _ = trial.measured[target]
        where = "" if target.cell == ONLY_CELL else f" in {target.cell}"
        wanted = f" (wanted: {target.limits})" if target.limits else ""
        figure = f"{value:.3g} ± {mcse:.2g}" if math.isfinite(value) else "not finite"
        parts.append(f"{target.name} is {figure}{where}{wanted}")
    return "; ".join(parts)


def _wrong_side(trial: Trial) -> list[str]:
    """A limit on one side of a bias is met by any amount of the other sign."""
    return [
        f"{target.name} has a sign, and is far below zero: add at_least = {-limit:g} to limit that."
        for target, measured in trial.measured.items()
        if target.metric in BIASES
        and target.at_least is None
        and (limit := target.at_most) is not None
        and measured.value < -limit < 0
    ][:1]
