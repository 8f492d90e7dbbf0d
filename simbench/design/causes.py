"""Why no design works: bias, noise, or fits that give no answer."""

import math
from typing import NamedTuple

import numpy as np

from simbench.design.search import Outcome, refuted
from simbench.design.targets import ANSWERED, Measured, Target
from simbench.design.trials import Trial, look_up
from simbench.scoring.names import BIASES, SIZES

_LARGE_SHARE = 0.5  # of the typical error; at that, a 95% interval already covers only 91%
_LEAST_POWER = 0.2  # of the cost, at which an error counts as falling; pure noise falls at 0.5
_ERRORS = {"rmse": "bias", "mse": "bias", "mape": "mpe", "mean_ape": "mpe"}


class Cause(NamedTuple):
    target: Target
    trial: Trial
    kind: str  # bias, noise or failures
    reason: str


def causes(outcome: Outcome, *, has_budget: bool) -> list[Cause]:
    """One for each missed requirement, judged at the largest design if it is missed there."""
    trials = outcome.final, outcome.largest
    missed = {t: trial for trial in trials for t in refuted(trial)}
    missed = missed or {
        t: trial
        for trial in trials
        for t, measured in trial.measured.items()
        if not t.sense and t.shortfall(measured.value) > -2 * measured.mcse
    }
    unanswered = {t: trial for t, trial in missed.items() if t.metric == ANSWERED}
    return [
        Cause(target, trial, *_cause(target, trial, outcome, has_budget))
        for target, trial in (unanswered or missed).items()
    ]


def _cause(target: Target, trial: Trial, outcome: Outcome, has_budget: bool) -> tuple[str, str]:
    if target.metric == ANSWERED or not trial.measured[target].n:
        return "failures", "Too many fits fail or are skipped: see fits.parquet."
    improves = _improves(target, outcome)
    if size := _bias(target, trial, improves):
        return "bias", f"The cause is bias ({size}), which a larger sample will not cure."
    if "coverage" in target.metric:
        short = target.at_least is not None and trial.measured[target].value < target.at_least
        return "noise", (
            f"The cause is noise, which the intervals {'under' if short else 'over'}state. "
            "It needs another estimator, not a larger sample."
        )
    if improves is False:
        return "noise", "The cause is noise that the searched parameters do not reduce."
    return (
        "noise",
        f"The cause is noise: raise {'the budget' if has_budget else 'max in [search]'}.",
    )


def _bias(target: Target, trial: Trial, improves: bool | None) -> str | None:
    """Its size in words, if it is what stands in the way."""

    def of(metric: str) -> Measured:
        return look_up(trial.summary, target, metric)

    percent, plain = of("mpe"), of("bias")
    shares = [
        abs(bias.value) / total.value
        for bias, total in ((percent, of("mape")), (plain, of("rmse")))
        if abs(bias.value) > 2.5 * bias.mcse and total.value
    ]
    is_large = max(shares, default=0) > _LARGE_SHARE
    if target.metric in _ERRORS:
        floor = abs(of(_ERRORS[target.metric]).value) ** (2 if target.metric == "mse" else 1)
        blamed = bool(shares) and (target.shortfall(floor) > 0 or (is_large and not improves))
    elif "coverage" in target.metric or target.metric == "interval_score_95":
        blamed = is_large
    else:
        blamed = target.metric in (*BIASES, "estimate") or (target.metric == "power" and is_large)
    if not blamed:
        return None
    return f"{percent.value:+.3g}%" if math.isfinite(percent.value) else f"{plain.value:+.3g}"


def _improves(target: Target, outcome: Outcome) -> bool | None:
    """Whether an error still falls near the top of the range; None if it is not an error."""
    surrogate, (smaller, ratio) = outcome.surrogates.get(target), outcome.smaller
    if surrogate is None or target.metric not in SIZES or ratio < 1.5:
        return None
    fall = surrogate.draws[smaller] - surrogate.draws[outcome.largest.design]
    return float(np.quantile(fall, 0.8)) > _LEAST_POWER * math.log(ratio)
