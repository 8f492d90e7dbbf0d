"""Poisson and negative binomial numbers. For small means they come faster than NumPy's."""

import numpy as np

from simbench.arrays import Floats
from simbench.inference import vector_math
from simbench.inference.compiled import entry, inner_finite

_LARGEST_BY_INVERSION = 40.0
_MOST_ANIMALS = 1e12
_BLOCK = 128
_LARGEST_SIZE = 1e6  # the negative binomial is then Poisson for all purposes


def random_counts(mean: Floats, size: Floats | None, rng: np.random.Generator) -> Floats:
    """Independent numbers, shaped like `mean`. They are Poisson if there is no `size`."""
    means = np.fmin(np.fmax(mean, 0.0, dtype=float), _MOST_ANIMALS).ravel()
    sizes = np.broadcast_to(_LARGEST_SIZE if size is None else size, np.shape(mean)).ravel()
    is_large = means > _LARGEST_BY_INVERSION
    counts = _by_inversion(means * ~is_large, sizes.astype(float), rng.random(len(means)))
    if len(large := np.flatnonzero(is_large)):
        luck = 1.0 if size is None else rng.standard_gamma(sizes[large]) / sizes[large]
        counts[large] = rng.poisson(np.minimum(means[large] * luck, 1000 * _MOST_ANIMALS))
    return counts.reshape(np.shape(mean))


@entry
def _by_inversion(mean: Floats, size: Floats, uniform: Floats) -> Floats:
    """Count up from 0 until the chances pass the uniform number. The arguments are overwritten."""
    chance, counts = np.empty(len(mean)), np.zeros(len(mean))
    for i in range(len(mean)):
        log_none = -mean[i]
        if size[i] < _LARGEST_SIZE:
            log_none = -size[i] * vector_math.log(1 + mean[i] / size[i])
        chance[i] = vector_math.exp(log_none)
    for start in range(0, len(mean), _BLOCK):
        block = slice(start, start + _BLOCK)
        _walk(mean[block], size[block], uniform[block], chance[block], counts[block])
    return counts


@inner_finite
def _walk(mean: Floats, size: Floats, left: Floats, chance: Floats, counts: Floats) -> None:
    """A block takes each step together, which the processor does several at a time."""
    for i in range(len(mean)):  # from here on they hold the two parts of a ratio of chances
        clumping = 1 / size[i] if size[i] < _LARGEST_SIZE else 0.0
        mean[i] = mean[i] / (1 + clumping * mean[i])
        size[i] = mean[i] * clumping
    step, walking = 0.0, 1
    while walking:
        walking, share = 0, 1 / (step + 1)
        for i in range(len(mean)):
            left[i] -= chance[i]
            goes_on = (left[i] > 0) & (chance[i] > 1e-30)
            chance[i] *= goes_on * (mean[i] + size[i] * step) * share
            counts[i] += goes_on
            walking += goes_on
        step += 1
