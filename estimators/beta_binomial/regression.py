"""Beta-binomial regression by maximum likelihood, in the form of Prentice (1986).

The chance of being counted is Beta(pi / d, (1 - pi) / d), with logit pi linear. At d = 0 it is
binomial.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg, special

from simbench import Floats, Ints, inference

_MOST_STEPS = 100
_LARGEST_LOGIT = 25.0
_DAMPING = (1e-10, *np.geomspace(1e-3, 1e9, 13))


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
    matrix = np.ascontiguousarray(data.matrix.T[columns])
    derivatives = partial(_derivatives, data.count, data.trials, matrix, data.offset)
    point = np.append(np.zeros(len(columns)), 0.1) if start is None else start
    value, gradient, information = derivatives(point)
    for _ in range(_MOST_STEPS):
        free = slice(-1 if point[-1] == 0 and gradient[-1] <= 0 else None)
        step = np.zeros(len(point))
        step[free] = solve(information[free, free], gradient[free])
        if step @ gradient < 1e-8:
            break
        for halvings in range(40):
            trial = point + step / 2**halvings
            trial[-1] = max(trial[-1], 0)
            if value <= (tried := derivatives(trial))[0] < math.inf:
                break
        else:
            break
        point, (value, gradient, information) = trial, tried
    is_inside = (
        abs(point[:-1] @ matrix + data.offset).max() < 0.6 * _LARGEST_LOGIT and point[-1] < 1e4
    )
    return Maximum(
        columns,
        point,
        value + data.constant,
        information,
        bool(step @ gradient < 1e-5 and is_inside),
    )


def solve(information: Floats, gradient: Floats) -> Floats:
    if len(gradient) == 0:
        return gradient
    for damping in _DAMPING:
        ridge = damping * np.diag(abs(information.diagonal()) + 1e-6)
        _, step, failed = linalg.lapack.dposv(information + ridge, gradient)
        if not failed:
            return np.asarray(step)
    return np.zeros(len(gradient))


@inference.entry
def _derivatives(
    count: Ints, trials: Ints, columns: Floats, offset: Floats, point: Floats
) -> tuple[float, Floats, Floats]:
    """The log likelihood, its gradient, and minus its Hessian. `columns` is the design, transposed.

    A row's likelihood is the product of pi + j d over the counted and 1 - pi + j d over the missed,
    divided by that of 1 + j d over all.
    """
    d, size = point[-1], len(point)
    gradient, information = np.zeros(size), np.zeros((size, size))
    value, more = 0.0, np.zeros(trials.max() + 1)
    for n in trials:
        more[n] += 1
    rows = 0.0
    for j in range(len(more) - 2, 0, -1):
        rows += more[j + 1]
        value -= rows * math.log1p(j * d)
        gradient[-1] -= rows * j / (1 + j * d)
        information[-1, -1] -= rows * (j / (1 + j * d)) ** 2
    logit = point[:-1] @ columns + offset
    slope, curve, cross = np.empty_like(logit), np.empty_like(logit), np.empty_like(logit)
    for i in range(len(count)):
        chance = 1 / (1 + math.exp(-min(max(logit[i], -_LARGEST_LOGIT), _LARGEST_LOGIT)))
        seen, missed = _sums(chance, d, count[i]), _sums(1 - chance, d, trials[i] - count[i])
        spread = chance * (1 - chance)
        value += seen[0] + missed[0]
        slope[i] = (seen[1] - missed[1]) * spread
        curve[i] = (seen[3] + missed[3]) * spread**2 - slope[i] * (1 - 2 * chance)
        cross[i] = (seen[4] - missed[4]) * spread
        gradient[-1] += seen[2] + missed[2]
        information[-1, -1] += seen[5] + missed[5]
    gradient[:-1], information[:-1, :-1] = columns @ slope, (columns * curve) @ columns.T
    information[-1, :-1] = information[:-1, -1] = columns @ cross
    return value, gradient, information


@inference.inner
def _sums(base: float, d: float, length: int) -> tuple[float, float, float, float, float, float]:
    """Over f = base + j d: the sums of log f, 1 / f, j / f, 1 / f^2, j / f^2 and j^2 / f^2."""
    logs = first = first_j = second = second_j = second_jj = 0.0
    for start in range(0, length, 24):  # a product of so few cannot overflow, and takes one log
        product = 1.0
        for j in range(start, min(start + 24, length)):
            product *= base + j * d
            inverse = 1 / (base + j * d)
            first, first_j = first + inverse, first_j + j * inverse
            second, second_j = second + inverse**2, second_j + j * inverse**2
            second_jj += (j * inverse) ** 2
        logs += math.log(product)
    return logs, first, first_j, second, second_j, second_jj
