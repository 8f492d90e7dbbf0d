"""Detections and non-detections on repeated visits."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator
from scipy import special

from simbench import REPEATED_COUNT, Scenario, Simulation, Truth

from . import animals
from .twins.occupancy import OccupancyTwin

_MOST_AT_A_SITE = 1e9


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
    """The chance of detection on a visit to an occupied site of average habitat."""
    habitat_effect: float = Field(0.0, ge=-20, le=20)
    """The effect of habitat, a standard normal, on logit psi; with royle_nichols, on log lambda."""
    false_positive: float = Field(0.0, ge=0, lt=1)
    """The chance of a detection on a visit to an empty site."""
    royle_nichols: bool = False
    """Sites differ in abundance, and so in detection (Royle and Nichols 2003).

    A site holds a Poisson number of animals, and each can be detected on a visit. Their mean,
    lambda, and each one's chance are set so that psi and p_det keep their meanings.
    """
    size: float | None = Field(None, ge=0.1, le=1e6)
    """If set, those numbers are negative binomial with this size, so that sites differ more."""
    turnover: float = Field(0.0, ge=0, le=1)
    """The chance that a site's state is drawn afresh between visits, which keeps psi.

    With royle_nichols it is the share of animals that leave, replaced on average. Which sites are
    truly occupied is judged on the first visit.
    """

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.size is not None and not self.royle_nichols:
            raise ValueError("size does nothing unless animals are drawn. Set royle_nichols = true")
        if self._mean_for_chance_of_any(self.psi) > _MOST_AT_A_SITE:
            raise ValueError(
                f"With size = {self.size:g}, psi = {self.psi:g} needs too many animals to "
                "simulate. Raise size or lower psi"
            )
        return self

    @classmethod
    def from_pilot(cls, draw: Mapping[str, float], options: Mapping[str, Any]) -> dict[str, Any]:
        """The pilot's psi and p_det, and its false positives or differences in abundance."""
        found = super().from_pilot(draw, options)
        if "false_positive[Intercept]" in draw:
            found["false_positive"] = float(special.expit(draw["false_positive[Intercept]"]))
        if options.get("royle_nichols"):
            found["royle_nichols"] = True
        return found

    @classmethod
    def twin_class(cls, estimator: str) -> type[Scenario]:
        return OccupancyTwin

    def columns(self) -> list[str]:
        return ["site", "habitat", *(f"y{k + 1}" for k in range(self.n_visits))]

    def simulate(self, rng: np.random.Generator) -> Simulation:
        habitat = rng.standard_normal(self.n_sites)
        if self.royle_nichols:
            usual = self._mean_for_chance_of_any(self.psi)
            p_animal = self._mean_for_chance_of_any(self.psi * self.p_det) / usual
            intercept = math.log(usual)
            expected = (usual * np.exp(self.habitat_effect * habitat)).clip(1e-100, _MOST_AT_A_SITE)
            psi = animals.chance_of_any(expected, self.size)
            p_det = (animals.chance_of_any(expected * p_animal, self.size) / psi).mean()
            present = animals.animals_by_visit(
                expected, self.size, self.n_visits, self.turnover, rng
            )
            chance = 1 - (1 - p_animal) ** present
        else:
            intercept, p_det = special.logit(self.psi), self.p_det
            psi = special.expit(intercept + self.habitat_effect * habitat)
            present = animals.states_by_visit(psi, self.n_visits, self.turnover, rng)
            chance = np.full(present.shape, self.p_det)
        detected = rng.binomial(1, np.where(present > 0, chance, self.false_positive))

        occupied = present[0] > 0
        truth: dict[str, Truth | float] = {
            "psi": psi.mean(),
            "p_det": p_det,
            "occupied": Truth(occupied, kind="indicator"),
            "occupied_total": occupied.sum(),
            "occupancy": Truth(
                [intercept, self.habitat_effect], ["Intercept", "habitat"], kind="effect"
            ),
        }
        if self.false_positive:
            logit = special.logit(self.false_positive)
            truth["false_positive"] = Truth([logit], ["Intercept"], kind="effect")
        columns = [np.arange(1, self.n_sites + 1), habitat, *detected]
        return Simulation(pl.DataFrame(dict(zip(self.columns(), columns, strict=True))), truth)

    def _mean_for_chance_of_any(self, chance: float) -> float:
        """The inverse of `animals.chance_of_any`."""
        log_none = math.log1p(-chance)
        return self.size * math.expm1(-log_none / self.size) if self.size else -log_none
