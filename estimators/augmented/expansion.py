"""From new pool counts to abundance in pools, fast water and reaches.

    N_pool = count / seen        N_fast = count ratio / seen

with gamma distributions for the proportion seen and for the fast:pool ratio. So N_pool is inverse
gamma and N_fast is beta prime, as in the paper's appendix A.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from simbench import Bools, Estimate, Floats, Ints, interval_levels

Quantile = Callable[[Floats], Floats]
_DRAWS = 4000


class Gamma(NamedTuple):
    shape: float
    rate: float

    @classmethod
    def fit(cls, draws: Floats) -> Gamma | None:
        """By maximum likelihood, to the draws above zero; None if they do not vary."""
        values = draws[draws > 0]
        if len(values) == 0 or (gap := np.log(values.mean()) - np.log(values).mean()) < 1e-9:
            return None
        shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        for _ in range(8):
            slope = 1 / shape - special.polygamma(1, shape)
            shape -= (np.log(shape) - special.digamma(shape) - gap) / slope
        return cls(float(shape), float(shape / values.mean()))


@dataclass(frozen=True)
class Calibration:
    seen: Gamma
    ratio: Gamma | None

    def pool(self, share: Floats) -> Floats:
        """Quantiles of N_pool for a count of 1."""
        return np.asarray(self.seen.rate / special.gammainccinv(self.seen.shape, share))

    def fast(self, share: Floats) -> Floats:
        """Quantiles of N_fast for a count of 1."""
        assert self.ratio
        beta = special.betaincinv(self.ratio.shape, self.seen.shape, share)
        return np.asarray(self.seen.rate / self.ratio.rate * beta / (1 - beta))


@dataclass(frozen=True)
class NewUnits:
    """The rows that have no mark-recapture. Without `reach`, each pool stands alone."""

    rows: Ints
    count: Floats
    fast: Bools
    reach: Sequence[str] | None


def expand(
    new: NewUnits, calibration: Calibration, rng: np.random.Generator, *, field: bool
) -> tuple[dict[str, Estimate], list[str]]:
    """The estimates, and notes on what was assumed."""
    pools, notes = ~new.fast, list[str]()
    scaled = {"N_pool": (new.rows[pools], new.count[pools], calibration.pool)}
    totals: dict[str, tuple[Floats, bool]] = {}
    if calibration.ratio:
        rows, counts = new.rows[pools].tolist(), new.count[pools].tolist()
        if new.reach is not None:
            rows, counts, totals, notes = _reaches(new, calibration, rng)
        scaled["N_fast"] = np.array(rows), np.array(counts), calibration.fast
    estimates = {}
    for name, (units, count, quantile) in scaled.items():
        if len(units):
            estimates[name] = _scaled(count, units, quantile, shortest=False)
            estimates |= (
                {f"{name}_hdi": _scaled(count, units, quantile, shortest=True)} if field else {}
            )
    if totals:
        reaches = Estimate.from_draws(
            np.column_stack([draws for draws, _ in totals.values()]), list(totals)
        )
        estimates["N_reach"] = _from_zero(reaches, np.array([none for _, none in totals.values()]))
    return estimates, notes


class Reach(NamedTuple):
    """`pools` are places among the new pools. With no `fast` rows, fast water parts them."""

    name: str
    pools: Ints
    fast: list[int]

    @property
    def fast_units(self) -> int:
        return len(self.fast) or len(self.pools) - 1


def _reaches(
    new: NewUnits, calibration: Calibration, rng: np.random.Generator
) -> tuple[list[int], list[float], dict[str, tuple[Floats, bool]], list[str]]:
    """A reach's fast units share its mean pool count. With none, each pool stands for one."""
    assert calibration.ratio
    seen, ratio = calibration.seen, calibration.ratio
    reaches, notes = counted_reaches(new)
    rows, counts, totals = list[int](), list[float](), {}
    for reach in reaches:
        count = new.count[~new.fast][reach.pools]
        rows += reach.fast or new.rows[~new.fast][reach.pools].tolist()
        counts += [count.mean()] * len(reach.fast) or count.tolist()
        weights = count if count.any() else np.eye(len(count))[0]
        in_pools = (seen.rate / rng.standard_gamma(seen.shape, (_DRAWS, len(count)))) @ weights
        share = reach.fast_units / len(count)
        totals[reach.name] = (
            in_pools * (1 + share * rng.standard_gamma(ratio.shape, _DRAWS) / ratio.rate),
            not count.any(),
        )
    return rows, counts, totals, notes


def counted_reaches(new: NewUnits) -> tuple[list[Reach], list[str]]:
    """The reaches that have a new pool count, and notes on what is assumed of them."""
    assert new.reach is not None
    reaches, names = [], np.array(new.reach)
    for name in dict.fromkeys(new.reach):
        here = names == name
        reaches.append(
            Reach(name, np.flatnonzero(here[~new.fast]), new.rows[here & new.fast].tolist())
        )
    counted = [reach for reach in reaches if len(reach.pools)]
    unlisted, poolless = sum(not reach.fast for reach in counted), len(reaches) - len(counted)
    notes = []
    if unlisted:
        notes.append(
            f"No fast water is listed in {unlisted} of the reaches. N_reach takes one unit of it "
            "between each two pools, and N_fast is that of a unit like the pool in its row. Add "
            "rows with habitat = fast to say how many there are."
        )
    if poolless:
        notes.append(f"Reaches with no new pool count ({poolless}) have no N_fast or N_reach.")
    return counted, notes


def _scaled(count: Floats, units: Ints, quantile: Quantile, *, shortest: bool) -> Estimate:
    times, intervals = np.where(count > 0, count, 1), {}
    for level in interval_levels():
        tail = 1 - level / 100
        below = tail * (np.linspace(0, 1, 20_001)[1:-1] if shortest else np.array([0.5]))
        low, high = quantile(below), quantile(below + level / 100)
        best = (high - low).argmin()
        intervals[level] = times * low[best], times * high[best]
    median = times * quantile(np.array(0.5))
    return _from_zero(Estimate(median, units, intervals=intervals), count == 0)


def _from_zero(estimate: Estimate, none: Bools) -> Estimate:
    """A count of 0 would give 0 for certain, so it takes the upper limits of a count of 1."""
    if not none.any():
        return estimate
    intervals = {n: (np.where(none, 0, low), high) for n, (low, high) in estimate.intervals.items()}
    return replace(
        estimate,
        estimate=np.where(none, 0, estimate.estimate),
        intervals=intervals,
        mean=None,
        sd=None,
    )
