"""The estimators with a closed form: Chao (1987), Chapman (1951) and Schnabel (1938)."""

import numpy as np
from scipy import special

import simbench
from simbench import Captures, Estimate, Floats, inference


def with_missed(caught: float, missed: float, sd: float) -> Estimate:
    """The number missed is log-normal (Burnham et al. 1987), so N is never below `caught`."""
    spread = np.sqrt(np.log1p((sd / max(missed, 1e-9)) ** 2))
    intervals = {}
    for level in simbench.interval_levels():
        factor = np.exp(special.ndtri(0.5 + level / 200) * spread)
        intervals[level] = caught + np.floor(missed / factor), caught + missed * factor
    return Estimate(caught + missed, sd=sd, intervals=intervals)


def chao(data: Captures) -> Estimate:
    """Animals that were lost are left out and then added back, as Otis et al. (1978) advise."""
    once, twice = np.asarray(released_only(data).frequencies)[:2]
    share = (data.occasions - 1) / data.occasions
    missed = share * (once**2 / (2 * twice) if twice else once * (once - 1) / 2)
    variance = missed + missed**2 * (4 / max(once, 1) + 1 / max(twice, 1))
    return with_missed(data.animals, missed, variance**0.5)


def released_only(data: Captures) -> Captures:
    if data.lost is None or data.histories is None or data.weights is None:
        return data
    return Captures.of(data.histories[~data.lost], data.weights[~data.lost])


def two_samples(data: Captures) -> Captures:
    """The first half of the occasions as one sample, and the second as another."""
    assert data.histories is not None
    halves = np.split(data.histories, [data.occasions // 2], axis=1)
    pooled = np.column_stack([half.max(axis=1) for half in halves])
    return Captures.of(pooled, np.asarray(data.weights), data.lost)


def chapman(data: Captures) -> Estimate:
    marked, caught, again = (np.asarray(n)[1] for n in (data.marked, data.caught, data.recaptured))
    n = (marked + 1) * (caught + 1) / (again + 1) - 1
    variance = (n + 1) * (marked - again) * (caught - again) / ((again + 1) * (again + 2))
    return _with_profile(data, n + data.removed[1], variance**0.5)


def schnabel(data: Captures, add_one: bool) -> Estimate:
    again = np.asarray(data.recaptured).sum() + add_one
    return _with_profile(data, np.asarray(data.caught) @ np.asarray(data.marked) / again, None)


def _with_profile(data: Captures, n: float, sd: float | None) -> Estimate:
    """Intervals from the likelihood of the recaptures, which are hypergeometric (Darroch 1958)."""
    caught, marked = np.asarray(data.caught), np.asarray(data.marked)
    first = caught - np.asarray(data.recaptured)
    earlier = first.cumsum() - first

    def ways(among: Floats, taken: Floats) -> Floats:
        return np.asarray(special.gammaln(among + 1) - special.gammaln(among - taken + 1))

    def log_likelihood(values: Floats) -> Floats:
        unmarked = values[..., None] - earlier
        return np.asarray((ways(unmarked, first) - ways(unmarked + marked, caught)).sum(axis=-1))

    least = np.array([float(data.animals)])
    best = inference.profile_maximum(log_likelihood, least, 1000 * least)
    ends = inference.profile_estimate(log_likelihood, least, best, []).intervals
    intervals = {
        level: (np.ravel(low)[0], np.ravel(high)[0]) for level, (low, high) in ends.items()
    }
    return simbench.centred_on(Estimate(n, sd=sd, intervals=intervals), max(n, data.animals))
