"""Beta-binomial regression by maximum likelihood, in the form of Prentice (1986).

The chance of being counted is Beta(pi / d, (1 - pi) / d), with logit pi linear. At d = 0 it is
binomial.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from simbench import Floats, Ints, inference

_MOST_STEPS = 100
_LARGEST_LOGIT = 25.0


@dataclass(frozen=True)
class Counts:
    """`count` out of `trials`, with a design matrix."""

    count: Ints
    trials: Ints
    matrix: Floats
    offset: Floats

    def take(self, rows: np.ndarray) -> Counts:
        return Counts(self.count[rows], self.trials[rows], self.matrix[rows], self.offset[rows])

    @cached_property
    def constant(self) -> float:
        missed = self.trials - self.count
        return float(-(np.log1p(self.trials) + special.betaln(self.count + 1, missed + 1)).sum())


@dataclass(frozen=True)
class Maximum:
    """`point` is the coefficients of `columns`, then d. `information` is about the same."""

    columns: Ints
    point: Floats
    log_likelihood: float
    information: Floats
    is_peak: bool

    @property
    def dispersion(self) -> float:
        return float(self.point[-1])

    @cached_property
    def covariance(self) -> Floats:
        """A dispersion at its bound of 0 is taken as known."""
        free = np.append(np.ones(len(self.columns)), self.dispersion > 0)
        return np.asarray(
            np.linalg.pinv(self.information * np.outer(free, free), 1e-14, hermitian=True)
        )

    def aicc(self, rows: int) -> float:
        return -2 * self.log_likelihood + penalty(len(self.point), rows)


def penalty(parameters: int, rows: int) -> float:
    """That of AICc (Hurvich and Tsai 1989)."""
    return 2 * parameters * rows / (rows - parameters - 1) if rows > parameters + 1 else math.inf


def maximise(data: Counts, columns: Ints, start: Floats | None = None) -> Maximum:
    """Newton's method, damped where the likelihood is not concave."""
    matrix = np.ascontiguousarray(data.matrix[:, columns])
    point = np.append(np.zeros(len(columns)), 0.1) if start is None else start
    value, gradient, information = _derivatives(data, matrix, point)
    for _ in range(_MOST_STEPS):
        free = slice(-1 if point[-1] == 0 and gradient[-1] <= 0 else None)
        step = np.zeros(len(point))
        step[free] = _solve(information[free, free], gradient[free])
        if step @ gradient < 1e-9:
            break
        for halvings in range(40):
            trial = point + step / 2**halvings
            trial[-1] = max(trial[-1], 0)
            if (tried := _derivatives(data, matrix, trial))[0] >= value:
                break
        else:
            break
        point, (value, gradient, information) = trial, tried
    is_inside = (
        abs(matrix @ point[:-1] + data.offset).max() < 0.6 * _LARGEST_LOGIT and point[-1] < 1e4
    )
    return Maximum(
        columns,
        point,
        value + data.constant,
        information,
        bool(step @ gradient < 1e-5 and is_inside),
    )


def _solve(information: Floats, gradient: Floats) -> Floats:
    if len(gradient) == 0:
        return gradient
    for damping in (1e-10, *np.geomspace(1e-3, 1e9, 13)):
        ridge = damping * np.diag(abs(information.diagonal()) + 1e-6)
        _, step, failed = linalg.lapack.dposv(information + ridge, gradient)
        if not failed:
            return np.asarray(step)
    return np.zeros(len(gradient))


def _derivatives(data: Counts, matrix: Floats, point: Floats) -> tuple[float, Floats, Floats]:
    logit = (matrix @ point[:-1] + data.offset).clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)
    rows = _by_row(data.count, data.trials, special.expit(logit), point[-1])
    value, by_logit, by_d, curve, cross, curve_d = rows
    information = np.empty((len(point), len(point)))
    information[:-1, :-1] = matrix.T * curve @ matrix
    information[-1, :-1] = information[:-1, -1] = cross @ matrix
    information[-1, -1] = curve_d.sum()
    return float(value.sum()), np.append(by_logit @ matrix, by_d.sum()), information


@inference.entry
def _by_row(count: Ints, trials: Ints, chance: Floats, d: float) -> Floats:
    """Each row's log likelihood, its slopes in the logit and in d, and its three curvatures.

    The likelihood is the product of pi + j d over the counted and 1 - pi + j d over the missed,
    divided by that of 1 + j d over all.
    """
    out, sums = np.empty((6, len(count))), np.empty((3, 6))
    for i in range(len(count)):
        for part in range(3):
            base = chance[i] if part == 0 else 1 - chance[i] if part == 1 else 1.0
            length = count[i] if part == 0 else trials[i] - count[i] if part == 1 else trials[i]
            logs, product = 0.0, 1.0
            first = first_j = second = second_j = second_jj = 0.0
            for j in range(length):
                factor = base + j * d
                product *= factor
                if not 1e-100 < product < 1e100:
                    logs, product = logs + math.log(product), 1.0
                inverse = 1 / factor
                first, first_j = first + inverse, first_j + j * inverse
                second, second_j = second + inverse**2, second_j + j * inverse**2
                second_jj += (j * inverse) ** 2
            sums[part, 0], sums[part, 1], sums[part, 2] = logs + math.log(product), first, first_j
            sums[part, 3], sums[part, 4], sums[part, 5] = second, second_j, second_jj
        spread = chance[i] * (1 - chance[i])
        out[0, i] = sums[0, 0] + sums[1, 0] - sums[2, 0]
        out[1, i] = (sums[0, 1] - sums[1, 1]) * spread
        out[2, i] = sums[0, 2] + sums[1, 2] - sums[2, 2]
        out[3, i] = (sums[0, 3] + sums[1, 3]) * spread**2 - out[1, i] * (1 - 2 * chance[i])
        out[4, i] = (sums[0, 4] - sums[1, 4]) * spread
        out[5, i] = sums[0, 5] + sums[1, 5] - sums[2, 5]
    return out
