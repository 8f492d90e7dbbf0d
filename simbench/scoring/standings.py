"""From every pair's comparison to each estimator's standing, as in Hsu (1984).

An estimator is best if it beats each rival in a two-sided test at 5%. That needs no allowance for
their number, since it must pass all of the tests. Otherwise, it is worse only if some rival beats
it by Dunnett's limit, which does allow for their number.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from simbench.arrays import Floats
from simbench.scoring.criterion import Duel
from simbench.scoring.uncertainty import Z

BEST, TIED, WORSE = STANDINGS = ("best", "tied", "worse")
WIN, TIE, LOSS = "win", "tie", "loss"
_POWER = 0.8  # of the study that would settle a tie


@dataclass(frozen=True)
class Standings:
    """Those of the estimators that have an answer in one cell.

    `duels` has each one's comparisons by rival. `tiebreaks` order those that the duels leave equal.
    """

    duels: Mapping[str, Mapping[str, Duel]]
    tiebreaks: Mapping[str, Sequence[float]]

    @cached_property
    def standing(self) -> dict[str, str]:
        for label, duels in self.duels.items():
            if len(duels) == len(self.duels) - 1 and all((d.z or 0) > Z for d in duels.values()):
                return dict.fromkeys(self.duels, WORSE) | {label: BEST}
        left = [
            label
            for label, duels in self.duels.items()
            if all((duel.z or 0) >= -self._limit for duel in duels.values())
        ]
        if len(left) == 1:  # it is not the best, so the study cannot tell it from some rival
            left += [rival for rival, duel in self.duels[left[0]].items() if (duel.z or 0) <= Z]
        if len(left) < 2:  # each is beaten on the data that it shares with another
            left = list(self.duels)
        return {label: TIED if label in left else WORSE for label in self.duels}

    @cached_property
    def rank(self) -> dict[str, int]:
        """In order: by standing, and then by how many rivals it trails. Equals share a rank."""
        keys = {
            label: (
                STANDINGS.index(self.standing[label]),
                sum((duel.margin or 0) < 0 for duel in duels.values()),
                *self.tiebreaks[label],
            )
            for label, duels in self.duels.items()
        }
        ordered = sorted(keys.values())
        return {
            label: ordered.index(keys[label]) + 1 for label in sorted(keys, key=keys.__getitem__)
        }

    def nearest_rival(self, label: str) -> str | None:
        """The first in rank; or for that one, the second."""
        return next((each for each in self.rank if each in self.duels[label]), None)

    def result(self, label: str, rival: str) -> str:
        z = self.duels[label][rival].z or 0
        if z > self._limit or self.standing[label] == BEST:
            return WIN
        return LOSS if z < -self._limit or self.standing[rival] == BEST else TIE

    def replicates_to_settle(self, label: str, rival: str) -> int | None:
        """About how many shared replicates would break a tie, if the margin is as it seems."""
        duel = self.duels[label][rival]
        if self.result(label, rival) != TIE or not duel.z:
            return None
        needed = duel.n * ((self._limit + special.ndtri(_POWER)) / duel.z) ** 2
        return math.ceil(min(needed, 1e12))

    @property
    def _limit(self) -> float:
        return dunnetts_limit(max(len(self.duels) - 1, 1))


@lru_cache
def dunnetts_limit(rivals: int) -> float:
    """What the largest deviate of equally good rivals passes 1 time in 40 (Dunnett 1955)."""
    limits = np.linspace(1.5, 6, 2000)
    return max(float(np.interp(0.975, _all_below(limits, rivals), limits)), Z)


@lru_cache
def allowance_for(rivals: int) -> float:
    """How far under 1.96 is the lead that one of equally good estimators has 1 time in 20."""
    leads = np.linspace(2.5, 0, 2000)
    chances = (rivals + 1) * _all_below(-leads, rivals)
    return max(Z - float(np.interp(0.05, chances, leads)), 0) if rivals > 1 else 0.0


def _all_below(limits: Floats, rivals: int) -> Floats:
    """The chance that no rival's deviate against one estimator passes each limit."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    each = special.ndtr(np.sqrt(2) * limits[:, None] + nodes)
    return np.asarray(each**rivals @ weights / weights.sum())
