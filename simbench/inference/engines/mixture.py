"""A mixture of Student t distributions, fitted to weighted points to propose the next ones."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from simbench.arrays import Floats, Ints
from simbench.inference.compiled import entry
from simbench.inference.engines.normal_mixture import normal_mixture
from simbench.inference.vector_math import exp, log

_DF = 5.0
_DEFENSIVE = 0.08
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
        """Fit normal components, then give them heavy tails. Points are columns."""
        # Light points are thinned at random and reweighted, since the cost grows with their number.
        size = len(points)
        floor = weights.sum() / (_POINTS_A_COMPONENT * max(components, size))
        (kept,) = (weights > floor * rng.random(len(weights))).nonzero()
        points, weights = points.take(kept, axis=1), np.maximum(weights[kept], floor)
        weights /= weights.sum()
        centre = points @ weights
        points -= centre[:, None]
        spread = points * weights @ points.T
        spread.flat[:: size + 1] += 1e-9 * spread.diagonal() + 1e-30
        root = np.linalg.cholesky(spread)
        white = np.linalg.inv(root) @ points
        shares, centres, roots = normal_mixture(white, weights, components, rng)
        # Small components get more than their share, since the tails are where weights go wrong.
        shares += 0.2 / components
        return cls(
            np.append((1 - _DEFENSIVE) / shares.sum() * shares, _DEFENSIVE),
            np.concatenate([centre + centres @ root.T, centre[None]]),
            np.concatenate([root @ roots, math.sqrt(2) * root[None]]),
        )

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Points, as columns, and their log density up to a constant."""
        counts = rng.multinomial(size, self.shares)
        noise = rng.standard_normal((self.centres.shape[1], size))
        noise *= np.sqrt(_DF / rng.chisquare(_DF, size))
        log_density, work = np.zeros(size), np.empty((1 + len(noise), size))
        _place(counts, self.centres, self.roots, noise)
        _add_densities(self.shares, self.centres, self.roots, noise, work, log_density)
        return noise, np.log(log_density)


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
            white, coordinate = work[i], points[i]
            centre, inverse = centres[k, i], 1 / roots[k, i, i]
            for n in range(len(out)):
                white[n] = (coordinate[n] - centre) * inverse
            for j in range(i):
                earlier, factor = work[j], roots[k, i, j] * inverse
                for n in range(len(out)):
                    white[n] -= factor * earlier[n]
            for n in range(len(out)):
                distance[n] += white[n] ** 2
        for n in range(len(out)):
            out[n] += exp(height - (_DF + size) / 2 * log(distance[n] / _DF))
