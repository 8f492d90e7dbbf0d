"""A mixture of Student t distributions, fitted to weighted points to propose the next ones."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from simbench.arrays import Floats

_DF = 5.0
_DEFENSIVE = 0.08
_ROUNDS = 6


@dataclass(frozen=True)
class Mixture:
    """Component k has the scale matrix `roots[k] @ roots[k].T`. The last one spans all the rest."""

    shares: Floats
    centres: Floats
    roots: Floats

    @classmethod
    def fit(
        cls, points: Floats, weights: Floats, components: int, rng: np.random.Generator
    ) -> Self:
        """Fit normal components by EM (Cappe et al. 2008), then give them heavy tails."""
        kept = weights > 0.02 * (weights @ weights) / weights.sum()
        points, weights = points[kept], weights[kept] / weights[kept].sum()
        size = points.shape[1]
        centre = weights @ points
        spread = (points - centre).T * weights @ (points - centre)
        root = np.linalg.cholesky(spread + np.diag(1e-9 * spread.diagonal() + 1e-30))
        white = np.linalg.inv(root) @ (points - centre).T
        shares, centres, spreads = _normal_mixture(white, weights, components, rng)
        return cls(
            np.append((1 - _DEFENSIVE) * shares, _DEFENSIVE),
            centre + np.vstack([centres, np.zeros(size)]) @ root.T,
            root @ np.linalg.cholesky(np.concatenate([spreads, 2 * np.eye(size)[None]])),
        )

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Points, and their log density up to a constant."""
        dimensions = self.centres.shape[1]
        component = np.repeat(np.arange(len(self.shares)), rng.multinomial(size, self.shares))
        noise = rng.standard_normal((size, dimensions))
        noise *= np.sqrt(_DF / rng.chisquare(_DF, (size, 1)))
        points = self.centres[component] + np.einsum("nij,nj->ni", self.roots[component], noise)

        white = np.linalg.inv(self.roots) @ (points.T - self.centres[:, :, None])
        distance = np.einsum("kin,kin->kn", white, white)
        log_height = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        terms = log_height[:, None] - (_DF + dimensions) / 2 * np.log(1 + distance / _DF)
        top = terms.max(axis=0)
        return points, top + np.log(np.exp(terms - top).sum(axis=0))


def _normal_mixture(
    white: Floats, weights: Floats, components: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Shares, means and covariances for whitened points, which are shaped (dimensions, points)."""
    size = len(white)
    # With these features, each step of EM is one matrix product.
    features = np.vstack([np.ones(len(weights)), white, *(white * row for row in white)])
    weighted = (features * weights).T
    # Seeding by the root of the weight puts components in the tails too.
    chance = np.sqrt(weights) / np.sqrt(weights).sum()
    seeds = white[:, rng.choice(len(weights), components, p=chance)]
    nearest = (seeds.T @ white - (seeds**2).sum(axis=0)[:, None] / 2).argmax(axis=0)
    member = (nearest == np.arange(components)[:, None]).astype(float)
    # Each component is shrunk toward the pooled covariance, as if by a few more points.
    pseudo = (size + 2) * (weights @ weights) / 2
    for remaining in reversed(range(_ROUNDS if components > 1 else 1)):
        sums = member @ weighted
        shares = sums[:, 0] + 1e-12
        means = sums[:, 1 : size + 1] / shares[:, None]
        scatter = sums[:, size + 1 :].reshape(-1, size, size)
        scatter = scatter - shares[:, None, None] * means[:, :, None] * means[:, None, :]
        pooled = scatter.sum(axis=0) + 1e-6 * np.eye(size)
        spreads = (scatter + pseudo * pooled) / (shares + pseudo)[:, None, None]
        if remaining:
            precision = np.linalg.inv(spreads)
            pull = np.einsum("kij,kj->ki", precision, means)
            height = np.log(shares) - (np.linalg.slogdet(spreads)[1] + (pull * means).sum(1)) / 2
            terms = np.column_stack([height, pull, -precision.reshape(components, -1) / 2])
            member = terms @ features
            member = np.exp((member - member.max(axis=0)).clip(min=-30).astype(np.float32))
            member = member / member.sum(axis=0, dtype=float)
    # Small components get more than their share, since the tails are where weights go wrong.
    shares = shares + 0.2 / components
    return shares / math.fsum(shares), means, spreads
