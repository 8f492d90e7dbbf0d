"""From a fitted point-count model to the quantities that are reported."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from simbench import Estimate, Floats, Ints, PointCount, SiteValues, centred_on, inference, rescaled

LOG_SIZE = 0.5, 1.5  # the mean and sd of its prior
_SQUARE_METRES_A_HECTARE = 10_000
_MOST_VALUES, _MOST_AROUND_MAXIMUM = 4_000_000, 4000
_LINKS: dict[str, inference.Link] = {
    "lambda": "log",
    "p_det": "logit",
    "availability": "logit",
    "perceptibility": "logit",
    "gamma": "logit",
    "shape": "log",
    "size": "log",
    "easy_gain": "log",
    "hazard_shape": "log",
}


def overall(fitted: inference.ModelFit, data: PointCount) -> dict[str, Estimate]:
    """The quantities that are one number, but for the total."""
    estimates = {
        name: fitted.estimate(name, link=link)
        for name, link in _LINKS.items()
        if name in fitted.sites
    }
    if hectares := hectares_of(data):
        estimates["density"] = rescaled(estimates["lambda"], 1 / hectares)
    return estimates


def hectares_of(data: PointCount) -> float | None:
    """Those of one survey, if its distances are known."""
    if data.distance is None or not data.w:
        return None
    return math.pi * data.w**2 / _SQUARE_METRES_A_HECTARE


@dataclass(frozen=True)
class Animals:
    """Draws of the animals at each survey, and of new counts there."""

    fitted: inference.ModelFit
    data: PointCount
    pattern: Ints
    rng: np.random.Generator

    def estimates(self, rows: Ints | None) -> dict[str, Estimate]:
        """`N_total` and, given the surveys' rows, `N_survey`: those counted within w, or missed."""
        data, is_best = self.data, isinstance(self.fitted, inference.LikelihoodFit)
        inside = 1.0 if data.distance is None else data.distance[:, 1] <= (data.w or 0)
        counted = np.bincount(data.survey, data.count * inside, len(self.pattern))
        if rows is None and "size" not in self.fitted.sites:  # a sum of Poissons is Poisson
            mean = positive_draws(self.fitted, ["missed"], _MOST_VALUES, self.rng)[0][:, None]
            counted, best = counted.sum(keepdims=True), mean[0]
        else:
            most = max(_MOST_VALUES // len(self.pattern), 1000)
            mean, detected, size = self._by_survey("missed_each", most)
            if size is not None:  # a survey's count says how far above the mean its own is
                mean *= (size + data.totals) / (size + detected)
            best = mean[0].copy()
            if size is not None:
                mean *= self.rng.standard_gamma(size + data.totals) / (size + data.totals)
        draws = counted + inference.random_counts(mean, None, self.rng)
        found = {"N_total": (Estimate.from_draws(draws.sum(axis=1)), (counted + best).sum())}
        if rows is not None:
            found["N_survey"] = Estimate.from_draws(draws, rows), counted + best
        return {name: centred_on(*pair) if is_best else pair[0] for name, pair in found.items()}

    def at_sites(self, rows: Ints, known: Estimate | None) -> SiteValues:
        values, hectares = known or self.estimates(rows)["N_survey"], hectares_of(self.data)
        return SiteValues(values, hectares=np.full(len(rows), hectares) if hectares else None)

    def new_totals(self, draws: int) -> Floats:
        """Shaped (draws, surveys)."""
        _, mean, size = self._by_survey("terms", draws)
        return inference.random_counts(mean.T, None if size is None else size.T, self.rng).T

    def _by_survey(self, site: str, most: int) -> tuple[Floats, Floats, Floats | None]:
        """Joint draws of a site, of the expected count, and of the negative binomial's size."""
        sites = [site, "terms", *(["size"] if "size" in self.fitted.sites else [])]
        first, detected, *size = positive_draws(self.fitted, sites, most, self.rng)
        return first[:, self.pattern], detected[:, self.pattern], size[0][:, None] if size else None


def positive_draws(
    fitted: inference.ModelFit, sites: list[str], most: int, rng: np.random.Generator
) -> list[Floats]:
    """Joint draws. Around a maximum, which comes first, they are normal on the log scale."""
    if not isinstance(fitted, inference.LikelihoodFit):
        return [fitted.sample(sites, most, rng)[site] for site in sites]
    on_logs = replace(fitted, links=dict.fromkeys(sites, "log"))
    drawn = on_logs.sample(sites, min(most, _MOST_AROUND_MAXIMUM), rng)
    return [drawn[site] for site in sites]


def untouched_by_truncation(estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """The others are about a smaller or shorter survey than the one whose truth is known."""
    kept = (
        "density",
        "detection",
        "detection_sd",
        "abundance_sd",
        "gamma",
        "shape",
        "easy_gain",
        "size",
        "aic",
    )
    return {name: estimate for name, estimate in estimates.items() if name in kept}
