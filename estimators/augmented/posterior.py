"""The seven models of Falcy and Constable (2024), with the augmented animals summed out.

Adding M animals to the r that were caught, with a uniform chance of being real, is a uniform prior
on N up to r + M. With t captures in two passes the likelihood is
N! / (N - r)! p^t (1 - p)^(2N - t).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from simbench import Bools, DoubleSample, Estimate, Fit, Floats, Ints, inference

_WIDE = 100  # the default bound on N, in multiples of the most animals known to be there
_VAGUE = inference.LogitMixedPriors(df=1e6, scale=32.0, sd_upper=5.0, inclusion=0.5)
_LEAST_SPREAD = 0.25  # so that the fitted prior never rivals the recaptures in fixing the level
_NEVER = -50.0  # a logit
_PRESSING = 0.005  # of the posterior in the top twentieth of the added animals


@dataclass(frozen=True)
class Posterior:
    """Draws shaped (units, draws): N, the capture chance, and in b models the snorkel chance."""

    size: Floats
    capture: Floats | None = None
    seen: Floats | None = None
    regression: inference.LogitMixedFit | None = None

    def to_fit(self, estimates: Mapping[str, Estimate]) -> Fit:
        if self.regression is None:
            return Fit(estimates, "exact", ess=self.size.shape[1])
        return self.regression.to_fit(estimates)


@dataclass(frozen=True)
class Units:
    """The units with a mark-recapture. The counts of those marked `informs` bear on N."""

    caught: Ints
    twice: Ints
    count: Ints
    informs: Bools
    most: Ints
    fast: Bools
    has_fitted_prior: bool = False

    @classmethod
    def of(
        cls, data: DoubleSample, *, integrated: bool, augment: int | None, fitted: bool = False
    ) -> Units:
        caught, count = data.histories.sum(axis=1), data.count[data.train]
        informs = integrated & (data.counted & ~data.fast)[data.train]
        most = _WIDE * (np.maximum(caught, count) + 1) if augment is None else caught + augment
        return cls(
            caught, data.histories[:, 0], count, informs, most, data.fast[data.train], fitted
        )

    @property
    def captures(self) -> Ints:
        return self.caught + self.twice

    def pressed(self, size: Floats) -> Bools:
        """The units whose draws of N crowd their bound."""
        near = self.most - (self.most - self.caught) / 20
        return np.asarray((size > near[:, None]).mean(axis=1) > _PRESSING)

    @cached_property
    def support(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Where each unit's values start; their unit, N, and log N! / (N - r)! with its step."""
        least = np.maximum(self.caught, self.count * self.informs)
        starts, unit, size, log_step = inference.size_grids(least, self.most, 4)
        falling = special.gammaln(size + 1) - special.gammaln(size - self.caught[unit] + 1)
        log_prior = self._log_prior(unit, size) if self.has_fitted_prior else 0.0
        return starts, unit, size, log_step + falling + log_prior

    def _log_prior(self, unit: Ints, size: Floats) -> Floats:
        """A negative binomial for each habitat, with the mean and spread that its catches imply."""
        mean, shape = np.empty((2, len(self.caught)))
        for members in filter(np.any, (self.fast, ~self.fast)):
            caught, captures = self.caught[members], self.captures[members].sum()
            capture = 2 * (self.twice[members].sum() + 0.5) / (captures + 2)
            mean[members] = (captures + 1) / (2 * capture * len(caught))
            # As if two more units had shown a wide spread, since a few can look alike by chance.
            spread = max(caught.var() - caught.mean(), 0) / (caught.mean() + 0.5) ** 2
            shape[members] = (len(caught) + 2) / (len(caught) * max(spread, _LEAST_SPREAD) + 2)
        log_mass = special.gammaln(size + shape[unit]) - special.gammaln(size + 1)
        return np.asarray(log_mass - size * np.log1p(shape / mean)[unit])

    def exceeds_captures(self, size: Floats) -> bool:
        """Whether the pools' total is far above the estimate from their captures pooled."""
        twice, captures = self.twice[~self.fast].sum() + 1, self.captures[~self.fast].sum() + 2
        pooled, error = captures**2 / (4 * twice), (1 - 2 * twice / captures) / np.sqrt(twice)
        return bool(np.median(size[~self.fast].sum(axis=0)) > pooled * (1.03 + 2 * error))

    def share_near_bound(self, size: Floats) -> float:
        """The share of all the animals that a bound a tenth as far above the catch would cut."""
        nearer = np.maximum(self.caught + (self.most - self.caught) / 10, self.count * self.informs)
        return float(1 - np.minimum(size, nearer[:, None]).sum() / max(size.sum(), 1e-9))

    def likelihood(self, *, unit_capture: bool, unit_seen: bool) -> tuple[Ints, Floats, Floats]:
        """Starts, N and log mass, with each unit's own uniform chances integrated out.

        A shared chance is left to a binomial, whose coefficient is taken out of the mass.
        """
        starts, unit, size, log_mass = self.support
        captures = self.captures[unit]
        log_mass = log_mass + special.betaln(captures + 1, 2 * size - captures + 1)
        log_mass += (not unit_capture) * np.log1p(2 * size)
        return starts, size, log_mass - unit_seen * self.informs[unit] * np.log1p(size)


def by_unit(units: Units, draws: int, rng: np.random.Generator) -> Posterior:
    """Models 1 and 1b, whose draws are exact and independent."""
    none = np.zeros(len(units.caught), dtype=np.int64)
    sums = inference.UncertainBinomial(none, *units.likelihood(unit_capture=True, unit_seen=True))
    return Posterior(sums.draw_sizes(np.full((len(none), draws), _NEVER), rng))


def by_habitat(units: Units, draws: int, rng: np.random.Generator) -> Posterior:
    """Models 2 and 2b. Each habitat's logit is drawn from its posterior on a fine grid."""
    sums = _captures(units)
    curves, logit = sums.curves(), np.empty((len(units.fast), draws))
    for members in filter(np.any, (units.fast, ~units.fast)):
        shared, low, high = type(curves)(curves.cubics[members].sum(axis=0)[None]), -20.0, 20.0
        for _ in range(2):  # the second grid spans just what the first found
            grid = np.linspace(low, high, 4001)
            log_density = (
                shared.at(grid[:, None])[0][:, 0] - np.logaddexp(grid, 0) - np.logaddexp(-grid, 0)
            )
            low, high = grid[log_density > log_density.max() - 25][[0, -1]] + [-0.01, 0.01]
        chances = special.softmax(log_density)
        logit[members] = np.interp(rng.random(draws), chances.cumsum() - chances / 2, grid)
    return Posterior(sums.draw_sizes(logit, rng), capture=special.expit(logit))


def by_covariates(
    units: Units, design: inference.Design, ess: int, rng: np.random.Generator
) -> Posterior:
    """Models 3 and 3b."""
    sums = _captures(units)
    fit = inference.fit_logit_mixed(design, sums, _VAGUE, rng, selection=False, ess=ess)
    logit = fit.logit.astype(float)
    return Posterior(sums.draw_sizes(logit, rng), capture=special.expit(logit), regression=fit)


def by_snorkel_covariates(
    units: Units, design: inference.Design, ess: int, rng: np.random.Generator
) -> Posterior:
    """Model 4b. The design has a row for each unit whose count informs N."""
    starts, size, log_mass = units.likelihood(unit_capture=True, unit_seen=False)
    kept = units.informs[units.support[1]]
    counted = np.cumsum([0, *np.diff(starts)[units.informs]])
    sums = inference.UncertainBinomial(
        units.count[units.informs], counted, size[kept], log_mass[kept]
    )
    fit = inference.fit_logit_mixed(design, sums, _VAGUE, rng, selection=False, ess=ess)
    logit = np.full((len(units.count), fit.logit.shape[1]), _NEVER)
    logit[units.informs] = fit.logit
    every = inference.UncertainBinomial(units.count * units.informs, starts, size, log_mass)
    return Posterior(every.draw_sizes(logit, rng), seen=special.expit(logit), regression=fit)


def _captures(units: Units) -> inference.UncertainBinomial:
    parts = units.likelihood(unit_capture=False, unit_seen=True)
    return inference.UncertainBinomial(units.captures, *parts, passes=2)


def capture_chances(units: Units, posterior: Posterior, rng: np.random.Generator) -> Floats:
    if posterior.capture is not None:
        return posterior.capture
    captures = units.captures[:, None]
    return np.asarray(rng.beta(captures + 1, 2 * posterior.size - captures + 1))


def proportion_seen(
    units: Units, posterior: Posterior, pools: Bools, rng: np.random.Generator
) -> Floats:
    """In the b models the snorkel chance, and otherwise count / N (equation 7)."""
    if posterior.seen is not None:
        return posterior.seen[pools]
    count, size = units.count[pools, None], posterior.size[pools]
    if units.informs.any():
        return np.asarray(rng.beta(count + 1, size - count + 1))
    return np.asarray(count / size.clip(min=1))
