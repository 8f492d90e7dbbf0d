"""Groups, such as the sexes, that share their chances of capture."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from simbench import Captures, Estimate

_RARE = 0.01


def by_group(data: Captures, n: Estimate) -> Estimate:
    """The animals that were missed are shared out as those that were caught, with beta error."""
    caught = np.array([group.animals for group in data.groups.values()])
    share, total = caught / data.animals, float(np.asarray(n.estimate))
    missed = max(total - data.animals, 0)
    sd = np.sqrt(missed * share * (1 - share) * total / (data.animals + 1))
    intervals = {}
    for level, (low, high) in n.intervals.items():
        reach = special.ndtri(0.5 + level / 200) * sd
        below, above = (np.hypot(share * (np.asarray(end) - total), reach) for end in (low, high))
        intervals[level] = np.maximum(share * total - below, caught), share * total + above
    error = None if n.sd is None else np.hypot(share * np.asarray(n.sd), sd)
    return Estimate(share * total, list(data.groups), sd=error, intervals=intervals)


def doubts_of_groups(data: Captures) -> Iterator[str]:
    """If they are equally easy to catch, each group's animals are caught as many times."""
    animals, captures = np.array([each for each in data.groups.values() if each.animals]).T
    frequencies, times = np.asarray(data.frequencies), np.arange(1, data.occasions + 1)
    mean = captures.sum() / animals.sum()
    variance = frequencies @ (times - mean) ** 2 / animals.sum()
    if len(animals) < 2 or not variance > 0:
        return
    squares = ((captures - mean * animals) ** 2 / animals).sum() / variance
    if (p := special.chdtrc(len(animals) - 1, squares)) < _RARE:
        yield (
            f"The groups differ in how often their animals were caught (p = {p:.2g}), so N is too "
            f"low and N_group is wrong. Fit each by itself, with {data.one_group}."
        )
