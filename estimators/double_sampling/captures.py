"""The two-pass capture models of Otis et al. (1978), conditional on capture (Huggins 1989).

Each unit has its own Uniform(0, 1) capture probabilities, at most two of them free, so its
posterior is worked out by quadrature. One axis is the logit of p*, the chance of being caught at
all, which alone decides N. The other, the `split`, runs over what is left.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import special

from simbench import Floats, Ints

CaptureModelName = Literal["M0", "Mt", "Mb"]
CAPTURE_MODELS: tuple[CaptureModelName, ...] = ("M0", "Mt", "Mb")

# logit p*. The ends are N = 9 million r, and one fish missed in 70 million.
CAUGHT = np.arange(-16, 18.01, 0.4)
_MOST_CACHED_REFINEMENT = 4
_SPLITS_AT_ONCE = 600


@dataclass(frozen=True)
class CaptureModel:
    """`as_2022` puts p2 c in place of equation 5's p1 c, as the code of Staton et al. does."""

    name: CaptureModelName
    as_2022: bool = False

    def probabilities(self, caught: Floats, split: Floats) -> tuple[Floats, Floats, Floats]:
        """log(1 - p1), log(1 - p2) and log(1 - c), from logit p* and a split in (0, 1)."""
        log_missed = special.log_expit(-caught) + 0 * split
        if self.name == "Mt":
            return log_missed * split, log_missed * (1 - split), log_missed * (1 - split)
        each = log_missed / 2
        return each, each, each if self.name == "M0" else np.log1p(-split) + 0 * each

    def log_cells(self, caught: Floats, split: Floats) -> Floats:
        """log pi_11, pi_10 and pi_01 (equations 5 and 8), stacked on a new first axis."""
        miss1, miss2, miss_again = self.probabilities(caught, split)
        p1, p2, c = (np.log(-np.expm1(miss)) for miss in (miss1, miss2, miss_again))
        cells = np.stack([(p2 if self.as_2022 else p1) + c, p1 + miss_again, miss1 + p2])
        return np.asarray(cells - np.log(np.exp(cells).sum(axis=0)))

    def log_prior(self, caught: Floats) -> Floats:
        """The density of logit p* under uniform capture probabilities; the split is uniform."""
        log_missed = special.log_expit(-caught)
        rest = log_missed + np.log(-log_missed) if self.name == "Mt" else log_missed / 2 - np.log(2)
        return np.asarray(special.log_expit(caught) + rest)

    def splits(self, total: int) -> int:
        """How many quadrature points the split needs for a unit with `total` fish caught."""
        if self.name == "M0":
            return 1
        return 16 * math.ceil(1 + math.sqrt(total) / 2)

    def log_density(self, histories: Ints) -> Floats:
        """The posterior density of logit p* at `CAUGHT`, up to a constant, for each unit."""
        out = np.empty((len(histories), len(CAUGHT)))
        points = np.array([self.splits(total) for total in histories.sum(axis=1).tolist()])
        for size in np.unique(points).tolist():
            log_cells, log_weight = _grid(self, size)
            terms = np.vstack([log_cells.T.reshape(3, -1), log_weight.repeat(len(CAUGHT))])
            alike = np.flatnonzero(points == size)
            for batch in np.array_split(alike, 1 + len(alike) * size // _SPLITS_AT_ONCE):
                joint = np.column_stack([histories[batch], np.ones(len(batch))]) @ terms
                joint = joint.reshape(len(batch), size, len(CAUGHT))
                top = joint.max(axis=1)
                scaled = np.maximum((joint - top[:, None]).astype(np.float32), -50)
                out[batch] = top + np.log(np.exp(scaled, out=scaled).sum(axis=1))
        return out + self.log_prior(CAUGHT)

    def waic(self, histories: Ints) -> float:
        """WAIC of the capture histories alone, with the variance penalty (Watanabe 2010)."""
        total = 0.0
        for z, log_density in zip(histories, self.log_density(histories), strict=True):
            # A fine grid, over just the stretch of p* that the posterior reaches.
            reached = np.flatnonzero(log_density > log_density.max() - 30)
            refine = int(np.ceil(0.1 + np.sqrt(z.sum()) / 6))
            part = slice(max(reached[0] - 1, 0) * refine, (reached[-1] + 1) * refine + 1)
            caught = _refined(refine)[part]
            split, log_weight = _split_rule(self.splits(z.sum()))
            if refine <= _MOST_CACHED_REFINEMENT:
                log_likelihood = _grid(self, len(split), refine)[0][part] @ z
            else:
                log_likelihood = np.tensordot(z, self.log_cells(caught[:, None], split), 1)
            top = log_likelihood.max()
            log_likelihood -= top
            likelihood = np.exp(log_likelihood.clip(min=-100))
            posterior = likelihood * np.outer(np.exp(self.log_prior(caught)), np.exp(log_weight))
            posterior /= posterior.sum()
            mean = np.vdot(posterior, log_likelihood)
            variance = np.vdot(posterior, (log_likelihood - mean) ** 2)
            constant = special.gammaln(z.sum() + 1) - special.gammaln(z + 1).sum()
            total += constant + top + np.log(np.vdot(posterior, likelihood)) - variance
        return -2 * total

    def draw_splits(self, z: Ints, caught: Floats, rng: np.random.Generator) -> Floats:
        """Draw one unit's split given each draw of logit p*."""
        points = 2 * self.splits(z.sum())
        split, log_weight = _split_rule(points)
        levels, level = np.unique(caught.round(2), return_inverse=True)
        joint = np.tensordot(z, self.log_cells(levels[:, None], split), 1) + log_weight
        # Adding the row number makes one rising sequence of all the conditional distributions.
        cumulative = special.softmax(joint, axis=1).cumsum(axis=1) + np.arange(len(levels))[:, None]
        cell = np.searchsorted(cumulative.ravel(), level + rng.random(len(level))) - level * points
        angle = (cell.clip(0, points - 1) + rng.random(len(level))) * np.pi / 2 / points
        return np.asarray(np.sin(angle) ** 2)


def _split_rule(points: int) -> tuple[Floats, Floats]:
    """Midpoints in arcsin sqrt(split), on which scale a binomial likelihood has constant width."""
    edges = np.linspace(0, np.pi / 2, points + 1)
    return np.sin((edges[1:] + edges[:-1]) / 2) ** 2, np.log(np.diff(np.sin(edges) ** 2))


def _refined(times: int) -> Floats:
    return np.linspace(CAUGHT[0], CAUGHT[-1], (len(CAUGHT) - 1) * times + 1)


@lru_cache(maxsize=64)
def _grid(model: CaptureModel, points: int, refine: int = 1) -> tuple[Floats, Floats]:
    """Log cell probabilities shaped (caught, split, 3), and the split's log weights."""
    split, log_weight = _split_rule(points)
    log_cells = model.log_cells(_refined(refine)[:, None], split)
    return np.ascontiguousarray(np.moveaxis(log_cells, 0, -1)), log_weight
