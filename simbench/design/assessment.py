"""Which design is best, as far as the trials so far can tell."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from simbench.arrays import Bools, Floats, Ints
from simbench.design.surrogate import Surrogate
from simbench.design.targets import Target
from simbench.scoring.names import BIASES

LEVEL = 0.95
_ASSURANCE = 0.8  # the chance of meeting every requirement that a recommendation should have


@dataclass(frozen=True)
class Assessment:
    """Each draw of the surrogates has a best design, or failing that a nearest miss."""

    chance: Floats  # that each design meets every requirement
    loss: Floats  # how each ranks among those that do; lower is better
    choices: Ints
    solved: Bools  # the draws in which some design does
    leader: int  # the design to recommend, or the nearest miss
    doubt: float  # half the width of what is still open, as a share of the cost or of the aim

    @classmethod
    def of(cls, surrogates: Mapping[Target, Surrogate], price: Floats, allowed: Bools) -> Self:
        """`price` is positive, and is what is minimised unless a target has a sense."""
        shape = next(iter(surrogates.values())).draws.shape
        margin, loss = np.full(shape, np.inf), None
        for target, surrogate in surrogates.items():
            for sign, limit in ((1, target.at_least), (-1, target.at_most)):
                if limit is not None:
                    clearance = sign * (surrogate.draws - surrogate.scale.forward(limit))
                    np.minimum(margin, clearance, out=margin)
            if target.sense:
                worst = _loss(target, surrogate)
                loss = worst if loss is None else np.maximum(loss, worst)
        margin[~allowed] = -np.inf
        meets = margin >= 0
        chance, solved = meets.mean(axis=1), np.asarray(meets.any(axis=0))
        score = np.log(price)[:, None] if loss is None else loss + 1e-9 * np.log(price)[:, None]
        ranked = np.where(meets, score, np.inf)
        choices = np.where(solved, ranked.argmin(axis=0), margin.argmax(axis=0))
        typical = score.mean(axis=1)
        if chance.max() < 0.5:
            leader = int(np.median(margin, axis=1).argmax())
            is_ruled_out = solved.mean() <= (1 - LEVEL) / 2
            return cls(chance, typical, choices, solved, leader, 0.0 if is_ruled_out else np.inf)
        safe = chance >= min(_ASSURANCE, chance.max())
        leader = int(np.where(safe, typical, np.inf).argmin())
        regret = np.where(solved, score[leader] - ranked.min(axis=0), -1e9)
        low, high = np.quantile(regret, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
        doubt = (max(high, 0) - min(low, 0)) / 2 if loss is None else 2 * max(high, -low, 0)
        return cls(
            chance,
            typical,
            choices,
            solved,
            leader,
            doubt if chance[leader] >= _ASSURANCE else np.inf,
        )

    @property
    def safe(self) -> Bools:
        """The designs that are sure enough to work to be recommended."""
        return np.asarray(self.chance >= min(_ASSURANCE, self.chance.max()))

    @property
    def is_feasible(self) -> bool:
        return bool(self.chance[self.leader] >= 0.5)


def _loss(target: Target, surrogate: Surrogate) -> Floats:
    """On a scale that all cells share, so that the worst of them can be taken."""
    if surrogate.scale.kind == "share":
        return target.sense * surrogate.draws / 2
    if surrogate.scale.kind == "size":
        return np.asarray(target.sense * (surrogate.draws + np.log(surrogate.scale.centre)))
    value = surrogate.scale.to_original_scale(surrogate.draws)
    value = abs(value) if target.metric in BIASES and target.sense > 0 else value
    return np.asarray(target.sense * np.arcsinh(value))
