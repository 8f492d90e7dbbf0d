"""From the abundance at surveyed sites to that in a region, with both parts of its error.

One part is the error at the surveyed sites. The other comes from having surveyed only some of the
sites (Hankin and Reeves 1988). They are joined by the method of Zou and Donner (2008).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from simbench.arrays import Bools, Floats, Ints
from simbench.estimates import Estimate, SiteValues, interval_levels
from simbench.inference.intervals import wilson

_ROUNDING = 1e-3


@dataclass(frozen=True)
class Expansion:
    """Each of the `sites` is in a `stratum`, and stands for `weight` like itself.

    If the strata have known sizes, each site has an `extent` in the same units, and the estimate
    is a ratio. If the region `is_finite`, its surveyed share adds no error of sampling.
    """

    sites: SiteValues
    stratum: Ints
    weight: Floats
    extent: Floats | None
    is_finite: bool = True

    @cached_property
    def is_overfull(self) -> Bools:
        """By stratum, whether more was surveyed than it holds."""
        extent = np.ones(len(self.weight)) if self.extent is None else self.extent
        surveyed, whole = (np.bincount(self.stratum, x * extent) for x in (1, self.weight))
        return np.asarray(surveyed > whole * (1 + _ROUNDING))

    @cached_property
    def is_lone(self) -> Bools:
        """By stratum, whether one site has to stand for others."""
        sites = np.bincount(self.stratum)
        return np.asarray((sites == 1) & (np.bincount(self.stratum, self._unsurveyed) > _ROUNDING))

    def total(self, stratum: int | None = None) -> Estimate:
        """That of one stratum, or of all."""
        strata = np.arange(len(self.is_lone)) if stratum is None else np.array([stratum])
        weight = self.weight * np.isin(self.stratum, strata)
        measured, (variances, dfs) = self._measured(weight), self._sampling
        value, variance = float(np.asarray(measured.estimate)), variances[strata].sum()
        if np.isnan(variance):
            return Estimate(value)
        # Satterthwaite's (1946) degrees of freedom
        df = variance**2 / (variances**2 / dfs)[strata].sum() if variance > 0 else np.inf
        # It holds those at the surveyed sites, if their own interval has all of their error.
        at_least = self._measured(weight.clip(max=1) * (self.sites.noise is None)).intervals
        intervals = {}
        for level, ends in measured.intervals.items():
            t = special.stdtrit(df, 0.5 + level / 200)
            if self._is_occupancy:
                low, high = self._occupied_ends(value, np.array(ends), variance, t, weight)
            else:
                low, high = _ends_on_log_scale(value, np.array(ends), t * variance**0.5)
            intervals[level] = np.clip(at_least[level][0], low, value), high
        sd = np.sqrt(variance + np.asarray(measured.sd) ** 2)
        return Estimate(value, sd=sd, intervals=intervals)

    def pull_to_the_mean(self) -> float:
        """How far the total would be off, if a model took all sites to be from one population.

        Such a model draws each site's estimate toward the mean, by the share of the variation
        between sites that their own data leave open.
        """
        means = self._draws.mean(axis=0)
        if len(self._draws) < 2 or not means.var() > 0:
            return 0.0
        open_to_known = self._draws.var(axis=1).mean() / means.var() - 1
        return float(open_to_known * (self.weight - self.weight.mean()) @ means)

    @cached_property
    def _draws(self) -> Floats:
        """Shaped (draws, sites). Without draws, the estimates are the one draw."""
        values = self.sites.values
        return np.atleast_2d(values.estimate if values.draws is None else values.draws).astype(
            float
        )

    @cached_property
    def _is_occupancy(self) -> bool:
        return self.sites.is_occupancy and (self.extent is None or bool((self.extent == 1).all()))

    @cached_property
    def _unsurveyed(self) -> Floats:
        """The share of what each site stands for that is not the site itself."""
        is_open = self.is_overfull[self.stratum] | (not self.is_finite)
        return np.where(is_open, 1.0, (1 - 1 / self.weight).clip(min=0))

    def _measured(self, weight: Floats) -> Estimate:
        """A weighted sum, with the error at the surveyed sites."""
        values = self.sites.values
        best = np.asarray(values.estimate, dtype=float)
        if values.draws is not None:
            total = Estimate.from_draws(self._draws @ weight)
            value = total.estimate if values.mean is not None else weight @ best
            ends = {
                level: (np.minimum(low, value), np.maximum(high, value))
                for level, (low, high) in total.intervals.items()
            }
            return Estimate(value, sd=total.sd, intervals=ends)

        # The scatter of independent estimates holds their errors already, but for the share that
        # the correction for a finite region takes out.
        is_in, squares = weight > 0, weight**2 * (1 - self._unsurveyed)

        def reach(errors: Floats) -> float:
            is_used = is_in & (squares > 0)
            return float(np.sqrt(np.nansum(squares[is_used] * errors[is_used] ** 2)))

        sd = np.zeros(len(best)) if values.sd is None else np.asarray(values.sd, dtype=float)
        ends = {}
        for level in interval_levels():
            width = special.ndtri(0.5 + level / 200) * sd
            low, high = values.intervals.get(level, (best - width, best + width))
            below, above = reach(best - np.asarray(low)), reach(np.asarray(high) - best)
            ends[level] = np.maximum(weight @ best - below, 0), np.asarray(weight @ best + above)
        return Estimate(weight @ best, sd=reach(sd), intervals=ends)

    @cached_property
    def _sampling(self) -> tuple[Floats, Floats]:
        """Each stratum's variance from the choice of its sites, and its degrees of freedom."""
        sites, parts = np.bincount(self.stratum), self._draws * self.weight
        squares = np.empty(len(self.weight))
        for k in range(len(sites)):
            is_in = self.stratum == k
            squares[is_in] = (self._residuals(parts[:, is_in], is_in) ** 2).mean(axis=0)
        squares *= (sites / (sites - 1).clip(min=1))[self.stratum]
        variances, dfs = np.bincount(self.stratum, self._unsurveyed * squares), sites - 1.0
        if self.is_lone.any():
            # A lone site is taken to be as variable, for its size, as those of the other strata.
            totals = np.bincount(self.stratum, parts.mean(axis=0))
            can_lend = (sites > 1) & (totals > 0)
            relative = (sites * np.bincount(self.stratum, squares))[can_lend] / totals[
                can_lend
            ] ** 2
            usual = np.average(relative, weights=dfs[can_lend]) if can_lend.any() else np.nan
            borrowed = usual * totals**2 * np.bincount(self.stratum, self._unsurveyed)
            variances = np.where(self.is_lone, borrowed, variances)
            dfs = np.where(self.is_lone, dfs[can_lend].sum(), dfs)
        if self.sites.noise is not None:
            surveyed_part = self.weight**2 * (1 - self._unsurveyed) * self.sites.noise
            of_sampling, variances = variances, variances + np.bincount(self.stratum, surveyed_part)
            dfs = dfs.clip(min=1) * (variances.clip(min=1e-9) / of_sampling.clip(min=1e-9)) ** 2
        return variances.astype(float), dfs.clip(min=1)

    def _residuals(self, parts: Floats, is_in: Bools) -> Floats:
        """Of one stratum's weighted values: about a ratio, or else as Hajek (1964) has them."""
        if self.extent is not None:
            shares = (self.weight * self.extent)[is_in]
            return np.asarray(parts - parts.sum(axis=1, keepdims=True) * shares / shares.sum())
        unsurveyed = self._unsurveyed[is_in] + 1e-300
        return np.asarray(parts - (parts @ unsurveyed / unsurveyed.sum())[:, None])

    def _occupied_ends(
        self, value: float, ends: Floats, variance: float, t: float, weight: Floats
    ) -> tuple[float, float]:
        """Wilson's interval, which has a width even if every surveyed site is occupied."""
        sites, share = weight.sum(), np.clip(value / weight.sum(), 0, 1)
        one_over_n = self._unsurveyed @ weight**2 / sites**2
        if variance > 0 and 0 < share < 1:
            one_over_n = variance / (sites**2 * share * (1 - share))
        sampled = sites * np.array(wilson(share, t**2 * one_over_n))
        below, above = np.hypot(sampled - value, ends - value)
        return max(value - below, 0), min(value + above, sites)


def _ends_on_log_scale(value: float, ends: Floats, reach: float) -> tuple[float, float]:
    """The `ends` of an interval, widened by a further, independent error."""
    if value <= 0:
        return 0.0, float(np.hypot(ends[1], reach))
    with np.errstate(divide="ignore"):
        below, above = np.hypot(np.log(ends / value), reach / value)
    return value * np.exp(-below), value * np.exp(above)
