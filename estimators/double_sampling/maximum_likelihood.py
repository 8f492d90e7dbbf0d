"""Conditional maximum likelihood for each unit's two passes (Huggins 1989)."""

from typing import NamedTuple

import numpy as np

from simbench import Floats, Ints

from .captures import CaptureModelName

_LOWEST = 1 / (1 + np.exp(5))  # logit capture probabilities stay within [-5, 5]


class Maximum(NamedTuple):
    """The capture probabilities, and r / p* to the nearest whole number."""

    p1: Floats
    p2: Floats
    c: Floats
    size: Ints


def maximum_likelihood(name: CaptureModelName, histories: Ints) -> Maximum:
    z11, z10, z01 = histories.T
    first, second, total = z11 + z10, z11 + z01, z11 + z10 + z01
    if name == "M0":
        p1 = p2 = c = _bounded(2 * z11 / np.maximum(first + second, 1))
    elif name == "Mb":
        p1 = p2 = _bounded(1 - z01 / np.maximum(first, 0.5))
        c = _bounded(z11 / np.maximum(first, 1))
    else:
        # The likelihood is concave in the logits. At its maximum each p is n / N or at its bound,
        # and N p* = r, which bisection solves.
        low = np.maximum(total, 1e-9)
        high = low / _LOWEST
        for _ in range(60):
            size = (low + high) / 2
            p1, p2 = _bounded(first / size), _bounded(second / size)
            too_few = size * (p1 + p2 - p1 * p2) < total
            low, high = np.where(too_few, size, low), np.where(too_few, high, size)
        c = p2
    # An exact half rounds down, as it nearly always does in the analysis of Staton et al.
    rounded = np.ceil((total / (p1 + p2 - p1 * p2)).round(6) - 0.5)
    return Maximum(p1, p2, c, rounded.astype(np.int64))


def _bounded(probability: Floats) -> Floats:
    return probability.clip(_LOWEST, 1 - _LOWEST)
