"""Capture histories from a closed population, animal by animal."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator
from scipy import special

from simbench import CAPTURE_HISTORIES, Scenario, Simulation

from . import animals
from .twins.capture_recapture import CaptureRecaptureTwin

_MOST_CHANCES = 20_000_000


class CaptureRecapture(Scenario):
    """A closed population that is trapped several times, with every new animal marked.

    The defaults are model M0. occasion_sd makes it Mt, recapture_multiplier Mb, and easy_share Mh
    with two classes.
    """

    makes = CAPTURE_HISTORIES
    headline = ("N",)

    N: int = Field(200, ge=1, le=1_000_000)
    """The animals in the population."""
    n_occasions: int = Field(6, ge=2, le=100)
    """The occasions on which traps are set."""
    p_det: float = Field(0.3, gt=0, le=1)
    """The chance that a typical animal, never yet caught, is caught on a typical occasion."""
    occasion_sd: float = Field(0.0, ge=0, le=5)
    """The sd of logit p between occasions."""
    recapture_multiplier: float = Field(1.0, ge=0, le=100)
    """Multiplies an animal's chance once it has been caught, up to 1; below 1 is trap shyness."""
    animal_sd: float = Field(0.0, ge=0, le=5)
    """The sd of logit p between animals."""
    easy_share: float = Field(0.0, ge=0, lt=1)
    """The chance that an animal belongs to a second class, which has easy_p_det and not p_det."""
    easy_p_det: float = Field(0.7, gt=0, le=1)
    """The chance of capture in that class."""
    mark_loss: float = Field(0.0, ge=0, le=1)
    """The chance of losing a mark between occasions. The animal is then taken for a new one."""

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        if self.N * self.n_occasions > _MOST_CHANCES:
            raise ValueError(
                f"{self.N:,} animals on {self.n_occasions} occasions are too many to simulate. "
                f"Keep N times n_occasions to {_MOST_CHANCES:,} or less"
            )
        return self

    @classmethod
    def from_pilot(cls, draw: Mapping[str, float], options: Mapping[str, Any]) -> dict[str, Any]:
        """The pilot's N is a real number, so it is rounded to whole animals."""
        found = super().from_pilot(draw, options)
        if "N" in found:
            found["N"] = max(round(found["N"]), 1)
        return found

    @classmethod
    def twin_class(cls, estimator: str) -> type[Scenario]:
        return CaptureRecaptureTwin

    def columns(self) -> list[str]:
        return ["animal", *(f"y{k + 1}" for k in range(self.n_occasions))]

    def simulate(self, rng: np.random.Generator) -> Simulation:
        is_easy = rng.random(self.N) < self.easy_share
        by_class = special.logit(np.where(is_easy, self.easy_p_det, self.p_det))
        by_animal = by_class + rng.normal(0, self.animal_sd, self.N)
        p = special.expit(by_animal + rng.normal(0, self.occasion_sd, (self.n_occasions, 1)))

        histories = animals.trap(p, p * self.recapture_multiplier, self.mark_loss, rng)
        columns = [np.arange(1, histories.shape[1] + 1), *histories]
        survey = pl.DataFrame(dict(zip(self.columns(), columns, strict=True)))
        return Simulation(survey, {"N": self.N, "p_det": p.mean()})
