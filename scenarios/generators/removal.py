"""Passes of electrofishing between block nets, fish by fish."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator
from scipy import special

from simbench import REMOVAL, Floats, Ints, Scenario, Simulation, Truth

from . import animals
from .twins.removal import RemovalTwin
from .years import MultiYearScenario


class Removal(MultiYearScenario):
    """Sites that are fished several times, with each pass's catch kept out of the water."""

    makes = REMOVAL
    headline = ("N_total",)

    n_sites: int = Field(30, ge=1, le=100_000)
    """The sites that are fished."""
    n_passes: int = Field(3, ge=1, le=50)
    """Passes at each."""
    lambda_: float = Field(60.0, alias="lambda", gt=0, le=1e6)
    """The fish expected at a site of average habitat."""
    distribution: animals.Distribution = "negative_binomial"
    """How the number of fish varies between sites of the same habitat."""
    size: animals.Size | None = animals.USUAL_SIZE
    """The size of the negative binomial; smaller is more clumped, and inf or 0 is Poisson."""
    p_det: float = Field(0.55, gt=0, le=1)
    """The chance that a typical fish at a typical site is caught on the first pass."""
    habitat_effect: float = Field(0.0, ge=-5, le=5)
    """The effect on log lambda of the covariate habitat, which is standard normal."""
    catchability_decline: float = Field(0.0, ge=0, le=1)
    """The share by which the chance of capture falls with each pass (Thurow et al. 2006)."""
    fish_sd: float = Field(0.0, ge=0, le=5)
    """The sd of logit p between fish."""
    site_sd: float = Field(0.0, ge=0, le=5)
    """The sd of logit p between sites."""
    escape_prob: float = Field(0.0, ge=0, le=1)
    """The chance that a fish leaves past the nets between passes. N is the number at the start."""

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        animals.size_in_use(self.size, self.distribution)
        self.refuse_long_tables(self.n_sites)
        self.refuse_drift_past_certainty(self.p_det)
        at_a_site = self.lambda_ * math.exp(self.habitat_effect**2 / 2)
        animals.refuse_crowds(
            self.n_sites * at_a_site * self.growth.sum(),
            "Lower n_sites, lambda, habitat_effect or n_years",
        )
        return self

    @classmethod
    def from_pilot(cls, draw: Mapping[str, float], options: Mapping[str, Any]) -> dict[str, Any]:
        """The pilot's abundance, capture and clumping; a Poisson pilot gives Poisson numbers."""
        found = super().from_pilot(draw, options)
        if options.get("distribution") == "poisson":
            found["distribution"] = "poisson"
        return found

    @classmethod
    def twin_class(cls, estimator: str) -> type[Scenario]:
        return RemovalTwin

    def columns(self) -> list[str]:
        year = ["year"] if self.n_years > 1 else []
        return ["site", *year, "habitat", *(f"pass{k + 1}" for k in range(self.n_passes))]

    def simulate(self, rng: np.random.Generator) -> Simulation:
        site, year = self.places_and_years(self.n_sites)
        habitat = rng.standard_normal(self.n_sites)[site]
        logit_p = special.logit(self.p_det) + rng.normal(0, self.site_sd, self.n_sites)[site]
        expected = self.lambda_ * np.exp(self.habitat_effect * habitat) * self.growth[year]
        size = animals.size_in_use(self.size, self.distribution)

        row = animals.draw_abundance(animals.clump(expected, size, rng), rng)
        p = self._first_pass_chance(rng.normal(logit_p[row], self.fish_sd), year[row])
        chances = (p * (1 - self.catchability_decline) ** k for k in range(self.n_passes))
        catches = animals.fish_out(row, chances, len(site), self.escape_prob, rng)

        kinds_of_fish = logit_p + self.fish_sd * animals.NORMAL_VALUES[:, None]
        effects = {"Intercept": math.log(self.lambda_), "habitat": self.habitat_effect}
        effects = self.with_year_term(effects, self.annual_change)
        truth: dict[str, Truth | float] = {
            "N": Truth(np.bincount(row, minlength=len(site))),
            "N_total": len(row),
            "lambda": expected.mean(),
            "p_det": (animals.NORMAL_WEIGHTS @ self._first_pass_chance(kinds_of_fish, year)).mean(),
            "abundance": Truth([*effects.values()], [*effects], kind="effect"),
            **({"size": size} if size else {}),
            **self.trend_truth(),
        }
        table = {"site": site + 1, "year": year + 1, "habitat": habitat}
        table |= {f"pass{k + 1}": catch for k, catch in enumerate(catches)}
        return Simulation(pl.DataFrame({name: table[name] for name in self.columns()}), truth)

    def _first_pass_chance(self, logit_p: Floats, year: Ints) -> Floats:
        return np.asarray(np.minimum(special.expit(logit_p) * self.drift[year], 1))
