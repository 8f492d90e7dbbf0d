"""One count a year at each of the same sites."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from simbench import YEARLY_COUNT, Floats, Scenario, Simulation, Truth

from . import animals
from .twins.trend import TrendTwin
from .years import MultiYearScenario, YearlyChange

_MOST_AT_A_SITE = 1e8


class Trend(MultiYearScenario):
    """A population that changes by a steady share, with good and bad sites and years."""

    makes = YEARLY_COUNT
    headline = ("trend",)

    n_years: int = Field(10, ge=2, le=200)
    """The years in which the sites are counted."""
    annual_change: YearlyChange = -0.03
    """The share by which expected abundance changes each year: -0.03 is a decline of 3%."""
    detection_drift: YearlyChange = 0.0
    """The share by which the chance of counting an animal changes each year."""
    n_sites: int = Field(30, ge=1, le=100_000)
    """The sites that are counted."""
    lambda_: float = Field(10.0, alias="lambda", gt=0, le=1e6)
    """The count expected at a site in the first year, averaged over site and year effects."""
    site_sd: float = Field(0.5, ge=0, le=5)
    """The sd of log abundance between sites."""
    year_sd: float = Field(0.1, ge=0, le=3)
    """The sd of log abundance between years, about the trend. All sites share a year's effect."""
    distribution: animals.Distribution = "negative_binomial"
    """How a count varies about what is expected at its site in its year."""
    size: animals.Size | None = animals.USUAL_SIZE
    """The size of the negative binomial; smaller is more variable, and inf or 0 is Poisson."""
    missing_prob: float = Field(0.0, ge=0, lt=1)
    """The chance that a site is not surveyed in a year, which leaves its count empty."""

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        animals.size_in_use(self.size, self.distribution)
        self.refuse_long_tables(self.n_sites)
        if (most := self.lambda_ / self._p_det[0] * self.growth.max()) > _MOST_AT_A_SITE:
            raise ValueError(
                f"This needs about {most:.2g} animals at a site, above the limit of "
                f"{_MOST_AT_A_SITE:,.0f}. Lower lambda, annual_change, detection_drift or n_years"
            )
        return self

    @classmethod
    def from_pilot(cls, draw: Mapping[str, float], options: Mapping[str, Any]) -> dict[str, Any]:
        """The pilot's change and variation. What its model left out is switched off."""
        found = super().from_pilot(draw, options)
        if "trend" in draw:
            found.setdefault("annual_change", math.expm1(draw["trend"]))
        for grouping in ("site", "year"):
            if f"abundance_sd[{grouping}]" in draw:
                found.setdefault(f"{grouping}_sd", draw[f"abundance_sd[{grouping}]"])
        if options.get("year_effects") is False:
            found["year_sd"] = 0.0
        if options.get("distribution") == "poisson":
            found["distribution"] = "poisson"
        return found

    @classmethod
    def twin_class(cls, estimator: str) -> type[Scenario]:
        return TrendTwin

    def columns(self) -> list[str]:
        return ["site", "year", "count"]

    @property
    def _p_det(self) -> Floats:
        """The chance of counting an animal in each year, which is 1 in the best of them."""
        return np.asarray(self.drift / self.drift.max())

    def simulate(self, rng: np.random.Generator) -> Simulation:
        site, year = self.places_and_years(self.n_sites)
        by_site = _lognormal_with_mean_one(self.site_sd, self.n_sites, rng)
        by_year = _lognormal_with_mean_one(self.year_sd, self.n_years, rng) * self.growth
        expected = self.lambda_ / self._p_det[0] * by_site[site] * by_year[year]
        size = animals.size_in_use(self.size, self.distribution)

        abundance = rng.poisson(animals.clump(expected, size, rng))
        count = pl.Series(rng.binomial(abundance, self._p_det[year]))
        missed = np.flatnonzero(rng.random(len(site)) < self.missing_prob)

        survey = {"site": site + 1, "year": year + 1, "count": count.scatter(missed, None)}
        index = Truth(by_year / by_year[0], [str(k + 1) for k in range(self.n_years)])
        return Simulation(pl.DataFrame(survey), {**self.trend_truth(), "index": index})


def _lognormal_with_mean_one(sd: float, n: int, rng: np.random.Generator) -> Floats:
    return rng.lognormal(-(sd**2) / 2, sd, n)
