"""Poisson, negative binomial and binomial numbers. Small ones come far faster than NumPy's.

They are drawn by inversion, many at once: count up from 0 until the chances pass a uniform number.
That is done in 32-bit floats, which leaves each chance right to about one part in a million.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simbench.arrays import Floats, Ints, Singles

_FEWEST_BY_INVERSION = 1500  # with fewer numbers to draw, NumPy is the faster
_LEAST_LOG_CHANCE = -40.0  # of a count of 0, which keeps the mean below 40
_MOST_STEPS = 120  # only rounding can take a count so far
_LONGEST_TAIL = 40  # of mean + 7 mean / size, up to which those steps are enough
_MOST_ANIMALS = 1e12
_AT_ONCE = 32_768  # so that the arrays stay in the processor's cache
_LARGEST_SIZE = 1e6  # the negative binomial is then Poisson for all purposes


def random_counts(mean: ArrayLike, size: ArrayLike | None, rng: np.random.Generator) -> Floats:
    """Independent numbers, shaped like `mean`. They are Poisson if there is no `size`."""
    means = np.ravel(mean)
    sizes = None if size is None else np.broadcast_to(size, np.shape(mean)).ravel()
    counts = np.empty(len(means))
    for part in _parts(len(means)):
        these = None if sizes is None else sizes[part].clip(max=_LARGEST_SIZE)
        counts[part], left = _by_inversion(*_recurrence(means[part], these), rng)
        if len(left):
            rest = np.fmin(np.fmax(means[part][left], 0), _MOST_ANIMALS)
            if these is not None:
                rest = rest * rng.standard_gamma(these[left]) / these[left]
            counts[part][left] = rng.poisson(np.fmin(rest, 1000 * _MOST_ANIMALS))
    return counts.reshape(np.shape(mean))


@np.errstate(all="ignore")
def _recurrence(mean: Floats, size: Floats | None) -> tuple[Singles, Singles, Singles | None]:
    """What `_by_inversion` needs. A negative binomial with a long tail is put out of its reach."""
    rounded = mean.astype(np.float32)
    if size is None:
        return -rounded, rounded, None
    shape = size.astype(np.float32)
    clumping = rounded / shape
    log_none, fall = -shape * np.log1p(clumping), -clumping / (1 + clumping)
    log_none[rounded + 7 * clumping > _LONGEST_TAIL] = -np.inf
    return log_none, -fall * shape, fall


def random_binomials(trials: ArrayLike, chance: ArrayLike, rng: np.random.Generator) -> Floats:
    """Independent numbers, in the shape to which the two arguments broadcast."""
    shape = np.broadcast_shapes(np.shape(trials), np.shape(chance))
    sizes, chances = (np.broadcast_to(each, shape).ravel() for each in (trials, chance))
    counts = np.empty(len(sizes))
    for part in _parts(len(sizes)):
        size, p = sizes[part].astype(np.float32), chances[part].astype(np.float32)
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = p / (1 - p)
            log_none, first_ratio = size * np.log1p(-p), size * odds
        counts[part], left = _by_inversion(log_none, first_ratio, odds, rng)
        if len(left):
            counts[part][left] = rng.binomial(sizes[part][left].astype(int), chances[part][left])
    np.minimum(counts, sizes, out=counts)  # which rounding could have passed
    return counts.reshape(shape)


def _parts(length: int) -> Iterator[slice]:
    return (slice(start, start + _AT_ONCE) for start in range(0, length, _AT_ONCE))


def _by_inversion(
    log_none: NDArray[Any], ratio: NDArray[Any], fall: NDArray[Any] | None, rng: np.random.Generator
) -> tuple[NDArray[np.uint8], Ints]:
    """The counts, and the places of those that have to be drawn in another way.

    The chance of k + 1 is that of k, times (ratio - k fall) / (k + 1).
    The arguments are overwritten.
    """
    counts = np.zeros(len(ratio), dtype=np.uint8)
    is_small = (log_none >= _LEAST_LOG_CHANCE) & (log_none <= 0)
    if np.count_nonzero(is_small) < _FEWEST_BY_INVERSION:
        return counts, np.arange(len(ratio))
    left_over = np.flatnonzero(~is_small)
    log_none[left_over] = ratio[left_over] = 0
    if fall is not None:
        fall[left_over] = 0
    chance, unspent = np.exp(log_none), rng.random(len(ratio), dtype=np.float32)
    walking, steps = np.arange(len(ratio)), counts
    for k in range(1, _MOST_STEPS):
        unspent -= chance
        goes_on = unspent > 0
        steps += goes_on.view(np.uint8)
        if (still := np.count_nonzero(goes_on)) <= len(walking) // 4:
            counts[walking] = steps
            kept = np.flatnonzero(goes_on)
            walking, steps, unspent = walking[kept], steps[kept], unspent[kept]
            chance, ratio, fall = chance[kept], ratio[kept], None if fall is None else fall[kept]
        if not still:
            break
        chance *= ratio
        chance *= 1 / k
        if fall is not None:
            ratio -= fall
    return counts, np.append(left_over, walking)
