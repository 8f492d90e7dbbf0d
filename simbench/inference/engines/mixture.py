"""A mixture of Student t distributions, fitted to weighted points to propose the next ones."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from simbench.arrays import Floats, Ints
from simbench.inference.compiled import entry
from simbench.inference.vector_math import exp, log

_DF = 5.0
_DEFENSIVE = 0.08
_ROUNDS = 6
_POINTS_A_COMPONENT = 120


@dataclass(frozen=True)
class Mixture:
    """Component k has the scale matrix `roots[k] @ roots[k].T`, with the root lower triangular.

    The last one spans all the rest.
    """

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
        counts = rng.multinomial(size, self.shares)
        noise = rng.standard_normal((self.centres.shape[1], size))
        noise *= np.sqrt(_DF / rng.chisquare(_DF, size))
        log_density, work = np.zeros(size), np.empty((1 + len(noise), size))
        _place(counts, self.centres, self.roots, noise)
        _add_densities(self.shares, self.centres, self.roots, noise, work, log_density)
        return np.ascontiguousarray(noise.T), np.log(log_density)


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
    features = np.vstack(
        [np.ones(len(weights)), white, *(white[: i + 1] * white[i] for i in range(size))]
    )
    weighted, single = (features * weights).T, features.astype(np.float32)
    terms = np.empty((components, len(features)))
    for _ in range(_ROUNDS if components > 1 else 1):
        _log_density_terms(shares, means, roots, np.zeros((size, size)), terms)
        member = terms.astype(np.float32) @ single
        member -= member.max(axis=0)
        np.exp(np.maximum(member, -30, out=member), out=member)
        member /= member.sum(axis=0)
        _update(member.astype(float) @ weighted, pseudo, shares, means, roots)
    # Small components get more than their share, since the tails are where weights go wrong.
    shares += 0.2 / components
    return shares / shares.sum(), means, roots


@entry
def _place(counts: Ints, centres: Floats, roots: Floats, noise: Floats) -> None:
    """Turn standard draws, shaped (dimensions, draws), into so many from each component."""
    stop = 0
    for k in range(len(counts)):
        start, stop = stop, stop + counts[k]
        for n in range(start, stop):
            for i in range(len(noise) - 1, -1, -1):
                total = centres[k, i]
                for j in range(i + 1):
                    total += roots[k, i, j] * noise[j, n]
                noise[i, n] = total


@entry
def _add_densities(
    shares: Floats, centres: Floats, roots: Floats, points: Floats, work: Floats, out: Floats
) -> None:
    """Up to a constant: the density of the last component at its centre."""
    size, distance = len(points), work[-1]
    for k in range(len(shares)):
        height = math.log(shares[k])
        for n in range(len(out)):
            distance[n] = _DF
        for i in range(size):
            height += math.log(roots[-1, i, i] / roots[k, i, i])
            white, own, centre, inverse = work[i], points[i], centres[k, i], 1 / roots[k, i, i]
            for n in range(len(out)):
                white[n] = (own[n] - centre) * inverse
            for j in range(i):
                earlier, factor = work[j], roots[k, i, j] * inverse
                for n in range(len(out)):
                    white[n] -= factor * earlier[n]
            for n in range(len(out)):
                distance[n] += white[n] ** 2
        for n in range(len(out)):
            out[n] += exp(height - (_DF + size) / 2 * log(distance[n] / _DF))


@entry
def _log_density_terms(
    shares: Floats, means: Floats, roots: Floats, inverse: Floats, out: Floats
) -> None:
    """Each component's log density, as coefficients of 1, x and the products of x."""
    components, size = means.shape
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
                if j <= i:
                    out[k, 1 + size + i * (i + 1) // 2 + j] = -precision / (2 if i == j else 1)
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
                    sums[k, 1 + size + i * (i + 1) // 2 + j] - shares[k] * means[k, i] * means[k, j]
                )
                pooled += roots[k, i, j]
            for k in range(components):  # one element of the Cholesky factor
                rest = (roots[k, i, j] + pseudo * pooled) / (shares[k] + pseudo)
                for m in range(j):
                    rest -= roots[k, i, m] * roots[k, j, m]
                roots[k, i, j] = math.sqrt(max(rest, 1e-18)) if i == j else rest / roots[k, j, j]
