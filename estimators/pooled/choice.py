"""Whether the calibration units differ from the others, and how they seem to have been chosen.

It matters which. Units that are chosen for a high count were partly lucky in the share that was
seen, and the others unlucky. Units that are chosen for their abundance were neither.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from simbench import Bools, Floats, Ints

ChosenBy = Literal["unknown", "abundance", "count"]

_CRITICAL_Z = 3.0  # of a rank-sum test; sets that are alike pass it in about 3 surveys in 1,000
_CUTS = np.linspace(0.02, 0.98, 49)  # quantiles at which the chance of being chosen may rise
_BLURS = np.array([0.01, 0.05, 0.15, 0.4, 1.0])  # how gradually it rises, on the log scale
_MOST_UNITS = 2000
_SURE = 0.95


@dataclass(frozen=True)
class Choice:
    """`by_count` is the probability that the units were chosen for their counts."""

    warnings: list[str]
    by_count: float


def examine(count: Ints, train: Bools, psi: Floats, chosen_by: ChosenBy) -> Choice:
    """`psi` holds draws of each unit's detection, given only its covariates and its groups."""
    if train.all():
        return Choice([], 0.0)
    usual = psi.mean(axis=1)
    abundance = (count + 0.5) / usual
    differ = max(abs(_rank_sum_z(values, train)) for values in (count, abundance)) > _CRITICAL_Z
    if chosen_by != "unknown":
        by_count = float(chosen_by == "count")
    elif differ:
        error = np.sqrt((1 - usual) / (count + 0.5) + np.log(psi).var(axis=1))
        evidence = _log_evidence(np.log(count + 0.5), 0 * error, train)
        by_count = float(special.expit(evidence - _log_evidence(np.log(abundance), error, train)))
        if max(by_count, 1 - by_count) > _SURE:
            by_count = round(by_count)
    else:
        by_count = 0.0
    return Choice([_warning(count, train, by_count, chosen_by)] if differ else [], by_count)


def _warning(count: Ints, train: Bools, by_count: float, chosen_by: ChosenBy) -> str:
    found = (
        f"The calibration units differ from the others: their mean count is "
        f"{count[train].mean():.3g}, against {count[~train].mean():.3g}. "
    )
    if chosen_by != "unknown":
        allowed = f"The fit allows for their being chosen by {chosen_by}. "
    elif by_count in (0, 1):
        allowed = (
            f"They seem to have been chosen by {'count' if by_count else 'abundance'}, and the fit "
            "allows for that. If you know how they were chosen, set chosen_by. "
        )
    else:
        allowed = (
            "The data cannot say whether they were chosen by count or by abundance, so the "
            "estimates of N allow for both. Set chosen_by to narrow them. "
        )
    return found + allowed + "Detection is taken to follow the same formula in both sets."


def _rank_sum_z(values: Floats | Ints, train: Bools) -> float:
    _, place, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (ties.cumsum() - (ties - 1) / 2)[place]
    variance = ranks.var(ddof=1) * train.sum() * (~train).sum() / len(train)
    return float((ranks[train] - ranks.mean()).sum() / np.sqrt(max(variance, 1e-12)))


def _log_evidence(score: Floats, error: Floats, train: Bools) -> float:
    """How well a rule that looks at the score, which we know up to `error`, explains the choice.

    A rule takes units at one rate below a cut and at another above it. This averages over cuts.
    """
    some = slice(None, None, 1 + len(score) // _MOST_UNITS)
    score, error, train = score[some], error[some], train[some]
    cuts = np.quantile(score, _CUTS)[:, None, None]
    above = special.ndtr((score - cuts) / np.hypot(_BLURS[:, None], error))
    low, high = np.full((2, *above.shape[:2], 1), train.mean())
    for _ in range(15):  # the two rates, by expectation-maximisation
        if_above = above * np.where(train, high, 1 - high)
        chance = if_above + (1 - above) * np.where(train, low, 1 - low)
        share = if_above / chance
        high, low = (
            ((part @ train + 0.05) / (part.sum(axis=-1) + 0.1))[..., None]
            for part in (share, 1 - share)
        )
    return float(special.logsumexp(np.log(chance).sum(axis=-1)))
