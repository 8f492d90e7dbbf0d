"""The expansion of new pool counts by ratios of sums.

    seen = the calibration pools' counts / their abundance
    ratio = the calibration units' mean abundance in fast water / that in pools

Unlike a mean of units' or reaches' own ratios, these are not pushed up by small denominators. Each
draw gives the calibration reaches new random weights (Rubin's Bayesian bootstrap), so that it holds
the error of sampling them as well as that of their mark-recaptures.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simbench import Bools, Estimate, Floats, Ints, Survey, inference, pool_counts

from .expansion import NewUnits, Reach, counted_reaches

DRAWS = 2000
_FEW_REACHES = 5
_TINY = 1e-9


@dataclass(frozen=True)
class FastWater:
    """Draws of the ratio, and of the relative variance around it of one unit and of one reach."""

    ratio: Floats
    unit_spread: Floats
    reach_spread: Floats


@dataclass(frozen=True)
class Sums:
    """Draws of what the calibration units say. A pool's share seen is beta, as in dual gear."""

    seen: Floats
    seen_dispersion: Floats
    fast: FastWater | None

    @classmethod
    def of(cls, survey: Survey, abundance: Estimate, rng: np.random.Generator) -> Sums:
        """`survey` has just the calibration units."""
        count, fast = pool_counts(survey)
        drawn = np.asarray(abundance.draws, dtype=float)
        size = drawn[inference.evenly(len(drawn), DRAWS)]
        labels = survey.labels("reach") if "reach" in survey.table else [""] * len(survey)
        reach = np.unique(labels, return_inverse=True)[1]
        cluster = reach if reach.max() + 1 >= _FEW_REACHES else np.arange(len(survey))
        weights = rng.standard_exponential((DRAWS, cluster.max() + 1))[:, cluster]

        count, pools, in_pools = count[~fast], size[:, ~fast], weights[:, ~fast]
        seen = (in_pools @ count / (in_pools * pools).sum(axis=1).clip(_TINY)).clip(_TINY, 0.999)
        binomial = pools * (seen * (1 - seen))[:, None]
        excess = (in_pools * ((count - pools * seen[:, None]) ** 2 - binomial)).sum(axis=1)
        correlation = excess / (in_pools * binomial * (pools - 1)).sum(axis=1).clip(_TINY)
        correlation = correlation.clip(0, 0.5)
        return cls(seen, correlation / (1 - correlation), _fast_water(size, fast, reach, weights))


def _fast_water(size: Floats, fast: Bools, reach: Ints, weights: Floats) -> FastWater | None:
    """From the reaches that have both habitats, or from all the units as one if none has."""
    if not fast.any():
        return None
    if not np.isin(reach[fast], reach[~fast]).any():
        reach = np.zeros_like(reach)
    members = reach[:, None] == np.arange(reach.max() + 1)
    pools = members & ~fast[:, None]
    mean_pool = (weights * size) @ pools / (weights @ pools).clip(_TINY)
    paired = fast & pools.any(axis=0)[reach]
    found, nearby, weights = size[:, paired], mean_pool[:, reach[paired]], weights[:, paired]
    ratio = (weights * found).sum(axis=1) / (weights * nearby).sum(axis=1).clip(_TINY)
    expected, members = ratio[:, None] * nearby, members[paired]
    of_unit = _spread(found, expected, weights)
    if members.any(axis=0).sum() < _FEW_REACHES:  # too few to show how far their errors cancel
        return FastWater(ratio, of_unit, of_unit)
    by_reach = weights @ members / members.sum(axis=0).clip(1)
    return FastWater(ratio, of_unit, _spread(found @ members, expected @ members, by_reach))


def _spread(found: Floats, expected: Floats, weights: Floats) -> Floats:
    """The relative variance beyond a Poisson's."""
    excess = (weights * ((found - expected) ** 2 - expected)).sum(axis=1)
    return np.asarray((excess / (weights * expected**2).sum(axis=1).clip(_TINY)).clip(1e-6, 100))


def in_pools(count: Floats, seen: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
    """Draws of N in new pools, shaped (pools, draws)."""
    from ..double_sampling import counted_units  # Numba takes a second to import

    return counted_units.abundance_draws(count, np.tile(seen, (len(count), 1)), dispersion, rng)


def expand(
    new: NewUnits, sums: Sums, rng: np.random.Generator
) -> tuple[dict[str, Estimate], list[str]]:
    """The estimates, and notes on what was assumed."""
    rows, count = new.rows[~new.fast], new.count[~new.fast]
    pools = in_pools(count, sums.seen, sums.seen_dispersion, rng)
    estimates = {"N_pool": Estimate.from_draws(pools.T, rows)}
    if (fast := sums.fast) is None:
        return estimates, []

    def in_fast_water(beside: Floats, spread: Floats) -> Floats:
        mean = beside * fast.ratio * rng.gamma(1 / spread, spread, beside.shape)
        return rng.poisson(mean.clip(max=1e15)).astype(float)

    if new.reach is None:
        alike = in_fast_water(pools, fast.unit_spread)
        return estimates | {"N_fast": Estimate.from_draws(alike.T, rows)}, []
    reaches, notes = counted_reaches(new)
    totals = _pools_of_reaches(count, reaches, sums, rng)
    mean_pool = totals / np.array([len(reach.pools) for reach in reaches])[:, None]
    fast_rows, beside = list[int](), list[Floats]()
    for reach, mean in zip(reaches, mean_pool, strict=True):
        fast_rows += reach.fast or rows[reach.pools].tolist()
        beside += [mean] * len(reach.fast) or list(pools[reach.pools])
    units = in_fast_water(np.array(beside), fast.unit_spread)
    fast_units = np.array([reach.fast_units for reach in reaches])[:, None]
    totals += in_fast_water(fast_units * mean_pool, fast.reach_spread)
    estimates["N_fast"] = Estimate.from_draws(units.T, fast_rows)
    estimates["N_reach"] = Estimate.from_draws(totals.T, [reach.name for reach in reaches])
    return estimates, notes


def _pools_of_reaches(
    count: Floats, reaches: list[Reach], sums: Sums, rng: np.random.Generator
) -> Floats:
    """A reach's pools are full or empty together, so their sum is predicted as one unit."""
    counts = [count[reach.pools] for reach in reaches]
    # The pools' own shares average out, but less so where one pool holds most of the fish.
    kept = np.array([((each + 1) ** 2).sum() / (each + 1).sum() ** 2 for each in counts])
    correlation = kept[:, None] * sums.seen_dispersion / (1 + sums.seen_dispersion)
    totals = np.array([each.sum() for each in counts])
    return in_pools(totals, sums.seen, correlation / (1 - correlation), rng)
