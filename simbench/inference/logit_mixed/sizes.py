"""What a sum over an unknown abundance needs: its values, and binomial coefficients."""

from functools import lru_cache

import numpy as np
from scipy import special

from simbench.arrays import Floats, Ints


def log_choose(size: Floats | Ints, count: Floats | Ints | int) -> Floats:
    """The log of the binomial coefficient."""
    return np.asarray(-np.log1p(size) - special.betaln(count + 1, size - count + 1))


def size_grids(least: Ints, most: Ints, fineness: int) -> tuple[Ints, Ints, Floats, Floats]:
    """Values of N for each unit, end to end: where each unit's start, and for each value its
    unit, N, and the log of how many integers it stands for.

    Every integer is taken near the least. Further out there are `fineness` steps to the narrowest
    width that a capture posterior or a binomial can have there. With 2, the trapezoid rule is
    exact to a few parts in a thousand.
    """
    grids = [_grid(*ends, fineness) for ends in zip(least.tolist(), most.tolist(), strict=True)]
    lengths = [len(size) for size, _ in grids]
    size, log_step = map(np.concatenate, zip(*grids, strict=True))
    return np.cumsum([0, *lengths]), np.repeat(np.arange(len(grids)), lengths), size, log_step


@lru_cache(maxsize=8192)
def _grid(least: int, most: int, fineness: int) -> tuple[Floats, Floats]:
    scale, size = least + 30, [least]
    while size[-1] < most:
        excess = size[-1] - least
        width = max(excess**0.75 / scale**0.25, excess / scale**0.5)
        size.append(min(size[-1] + max(1, int(width / fineness)), most))
    values = np.array(size, dtype=float)
    edges = np.concatenate([[least - 0.5], (values[1:] + values[:-1]) / 2, [most + 0.5]])
    return values, np.log(np.diff(edges))
