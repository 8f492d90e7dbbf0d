"""A mixture of Student t distributions, fitted to weighted points to propose the next ones."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from simbench.arrays import Floats
from simbench.inference.compiled import entry

_DF = 5.0
_DEFENSIVE = 0.08
_ROUNDS = 6
_POINTS_A_COMPONENT = 120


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
        # Light points are thinned at random and reweighted, since the cost grows with their number.
        floor = weights.sum() / (_POINTS_A_COMPONENT * max(components, points.shape[1]))
        kept = weights > floor * rng.random(len(weights))
        points, weights = points[kept], weights[kept].clip(min=floor)
        weights /= weights.sum()
        size = points.shape[1]
        centre = weights @ points
        spread = (points - centre).T * weights @ (points - centre)
        root = np.linalg.cholesky(spread + np.diag(1e-9 * spread.diagonal() + 1e-30))
        white = (points - centre) @ np.linalg.inv(root).T
        shares, centres, roots = _normal_mixture(white, weights, components, rng)
        return cls(
            np.append((1 - _DEFENSIVE) * shares, _DEFENSIVE),
            centre + np.vstack([centres, np.zeros(size)]) @ root.T,
            root @ np.concatenate([roots, np.sqrt(2) * np.eye(size)[None]]),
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
        terms = log_height[:, None] - (_DF + dimensions) / 2 * np.log(
            (1 + distance / _DF).clip(max=1e30).astype(np.float32)
        )
        top = terms.max(axis=0)
        return points, top + np.log(np.exp((terms - top).astype(np.float32)).sum(axis=0))


def _normal_mixture(
    white: Floats, weights: Floats, components: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Shares, means and roots of covariances, for whitened points."""
    size = white.shape[1]
    # Seeding by the root of the weight puts components in the tails too.
    chance = np.sqrt(weights).cumsum()
    means = white[np.searchsorted(chance, rng.random(components) * chance[-1])]
    shares, roots = np.ones(components), np.tile(0.01 * np.eye(size), (components, 1, 1))
    # Each component is shrunk toward the pooled covariance, as if by a few more points.
    pseudo = (size + 2) * (weights @ weights) / 2
    # With these features, each step of EM is one matrix product.
    white = np.ascontiguousarray(white.T)
    features = np.vstack([np.ones(len(weights)), white, *(white * row for row in white)])
    weighted, terms = (
        np.ascontiguousarray((features * weights).T),
        np.empty((components, len(features))),
    )
    for _ in range(_ROUNDS if components > 1 else 1):
        _log_density_terms(shares, means, roots, terms)
        member = terms @ features
        member -= member.max(axis=0)
        chances = np.exp(np.maximum(member, -30), dtype=np.float32)
        chances /= chances.sum(axis=0)
        _update(chances.astype(float) @ weighted, pseudo, shares, means, roots)
    # Small components get more than their share, since the tails are where weights go wrong.
    shares += 0.2 / components
    return shares / shares.sum(), means, roots


@entry
def _log_density_terms(shares: Floats, means: Floats, roots: Floats, out: Floats) -> None:
    """Each component's log density, as coefficients of 1, x and the products of x."""
    components, size = means.shape
    inverse = np.zeros((size, size))
    for k in range(components):
        out[k, 0] = math.log(shares[k])
        for i in range(size):
            out[k, 0] -= math.log(roots[k, i, i])
            for j in range(i + 1):
                total = 1.0 if i == j else 0.0
                for m in range(j, i):
                    total -= roots[k, i, m] * inverse[m, j]
                inverse[i, j] = total / roots[k, i, i]
        for i in range(size):
            out[k, 1 + i] = 0
            for j in range(size):
                precision = 0.0
                for m in range(size):
                    precision += inverse[m, i] * inverse[m, j]
                out[k, 1 + size + i * size + j] = -precision / 2
                out[k, 1 + i] += precision * means[k, j]
            out[k, 0] -= out[k, 1 + i] * means[k, i] / 2


@entry
def _update(sums: Floats, pseudo: float, shares: Floats, means: Floats, roots: Floats) -> None:
    """Refit the components to their weighted sums of 1, x and the products of x."""
    components, size = means.shape
    for k in range(components):
        shares[k] = sums[k, 0] + 1e-12
        for i in range(size):
            means[k, i] = sums[k, 1 + i] / shares[k]
    for i in range(size):
        for j in range(i + 1):
            pooled = 1e-6 if i == j else 0.0
            for k in range(components):
                roots[k, i, j] = (
                    sums[k, 1 + size + i * size + j] - shares[k] * means[k, i] * means[k, j]
                )
                pooled += roots[k, i, j]
            for k in range(components):  # one element of the Cholesky factor
                rest = (roots[k, i, j] + pseudo * pooled) / (shares[k] + pseudo)
                for m in range(j):
                    rest -= roots[k, i, m] * roots[k, j, m]
                roots[k, i, j] = math.sqrt(max(rest, 1e-18)) if i == j else rest / roots[k, j, j]
