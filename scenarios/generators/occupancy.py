"""Detections and non-detections on repeated visits."""

import numpy as np
import polars as pl
from pydantic import Field
from scipy import special

from simbench import REPEATED_COUNT, Scenario, Simulation, Truth


class Occupancy(Scenario):
    """Sites that are occupied or not, each visited several times."""

    makes = REPEATED_COUNT
    headline = ("psi",)

    n_sites: int = Field(100, ge=1, le=100_000)
    """The sites that are surveyed."""
    n_visits: int = Field(4, ge=1, le=50)
    """Visits to each."""
    psi: float = Field(0.6, gt=0, lt=1)
    """The chance that a site of average habitat is occupied."""
    p_det: float = Field(0.4, gt=0, le=1)
    """The chance of detection on a visit to an occupied site."""
    habitat_effect: float = Field(0.0, ge=-20, le=20)
    """The effect on logit psi of the covariate habitat, which is standard normal."""
    false_positive: float = Field(0.0, ge=0, lt=1)
    """The chance of a detection on a visit to an empty site."""

    def columns(self) -> list[str]:
        return ["site", "habitat", *(f"y{k + 1}" for k in range(self.n_visits))]

    def simulate(self, rng: np.random.Generator) -> Simulation:
        habitat = rng.standard_normal(self.n_sites)
        psi = special.expit(special.logit(self.psi) + self.habitat_effect * habitat)
        occupied = rng.random(self.n_sites) < psi
        chance = np.where(occupied, self.p_det, self.false_positive)
        detected = rng.binomial(1, chance, (self.n_visits, self.n_sites))
        columns = [np.arange(1, self.n_sites + 1), habitat, *detected]
        truth: dict[str, Truth | float] = {
            "psi": psi.mean(),
            "p_det": self.p_det,
            "occupied": Truth(occupied, kind="indicator"),
            "occupied_total": occupied.sum(),
        }
        return Simulation(pl.DataFrame(dict(zip(self.columns(), columns, strict=True))), truth)
