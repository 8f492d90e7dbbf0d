"""Monte Carlo errors by resampling replicates, for measures that have no formula for one."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from simbench.arrays import Floats, Ints

_RESAMPLES = 400
_MOST_AT_ONCE = 2_000_000


def bootstrap_error(statistic: Callable[[Ints], ArrayLike], replicates: int) -> float | None:
    """`statistic` takes indexes shaped (resamples, replicates), and gives a value for each row."""
    return float(resampled(statistic, replicates).std(ddof=1)) if replicates > 1 else None


def resampled(statistic: Callable[[Ints], ArrayLike], replicates: int) -> Floats:
    """Its values, with the resamples along the first axis."""
    rng, step = np.random.default_rng(0), max(_MOST_AT_ONCE // replicates, 1)
    values = [
        statistic(rng.integers(replicates, size=(min(step, _RESAMPLES - done), replicates)))
        for done in range(0, _RESAMPLES, step)
    ]
    return np.concatenate(values)
