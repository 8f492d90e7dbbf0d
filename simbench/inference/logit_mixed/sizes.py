"""The values of an unknown abundance that a sum over it needs."""

from functools import lru_cache

import numpy as np

from simbench.arrays import Floats


@lru_cache(maxsize=8192)
def size_grid(least: int, most: int, fineness: int) -> tuple[Floats, Floats]:
    """Values of N, and the log of how many integers each stands for.

    Every integer is taken near the least. Further out there are `fineness` steps to the narrowest
    width that a capture posterior or a binomial can have there. With 2, the trapezoid rule is
    exact to a few parts in a thousand.
    """
    scale, size = least + 30, [least]
    while size[-1] < most:
        excess = size[-1] - least
        width = max(excess**0.75 / scale**0.25, excess / scale**0.5)
        size.append(min(size[-1] + max(1, int(width / fineness)), most))
    values = np.array(size, dtype=float)
    edges = np.concatenate([[least - 0.5], (values[1:] + values[:-1]) / 2, [most + 0.5]])
    return values, np.log(np.diff(edges))
