"""The twin of an occupancy survey."""

from typing import Annotated, Self

import numpy as np
from pydantic import model_validator
from scipy import special

from simbench import REPEATED_COUNT, Assumption, Simulation, Truth

from .. import animals
from . import breaks
from .repeated import RepeatedTwin

_NEARLY_ONE = 1 - 1e-12


class OccupancyTwin(RepeatedTwin):
    """Which sites are truly occupied is judged on the first visit."""

    makes = REPEATED_COUNT
    headline = ("psi",)
    scalable = ("psi", "p_det")

    n_sites: breaks.Places = None
    """The sites that are surveyed."""
    n_visits: breaks.Visits = None
    """Visits to each."""
    false_positive: Annotated[
        breaks.Share,
        Assumption(
            "false positives",
            (0.01, 0.03, 0.1),
            "{percent} of the visits to empty sites record the species by mistake",
        ),
    ] = 0.0
    """The chance of a detection on a visit to an empty site, beyond any that was fitted."""
    turnover: Annotated[
        breaks.Share,
        Assumption(
            "movement between visits",
            (0.1, 0.2, 0.4),
            "{percent} of the sites are settled afresh between visits",
        ),
    ] = 0.0
    """The chance that a site's state, or with royle_nichols each animal, is drawn afresh."""
    detection_site_sd: breaks.UnevenSites = 0.0
    """The sd of a further effect of each site on logit p."""
    size: breaks.Clumping = None
    """With royle_nichols, the animals at a site are negative binomial with this size."""

    @property
    def _has_animals(self) -> bool:
        return self.fit.formula("occupancy").link == "log"

    @model_validator(mode="after")
    def _size_has_animals(self) -> Self:
        if self.size and not self._has_animals:
            raise ValueError("size does nothing unless the fit has royle_nichols. Leave it out")
        return self

    def assumptions(self) -> dict[str, Assumption]:
        found = super().assumptions()
        if not self._has_animals:
            del found["size"]
        return found

    def simulate(self, rng: np.random.Generator) -> Simulation:
        fit, visits = self.fit, self.visits(rng)
        rate = fit.rates("occupancy", visits.samples, self.draw, rng)
        change = self.times("psi") * self.growth(visits)
        logit_p = fit.linear("detection", visits.rows, self.draw, rng)
        p = special.expit(logit_p + visits.place_effects(self.detection_site_sd, rng))
        p = np.minimum(p * self.times("p_det") * self.drift(visits), 1)
        chance = visits.spread(p)
        if self._has_animals:
            expected = -np.log1p(np.maximum(np.expm1(-rate) * change, -_NEARLY_ONE))
            psi = animals.chance_of_any(expected, self.size)
            present = animals.animals_by_visit(expected, self.size, len(chance), self.turnover, rng)
            chance = 1 - (1 - chance) ** present
            p = animals.chance_of_any(expected[visits.sample] * p, self.size)
            p = p / psi[visits.sample].clip(min=1e-300)
        else:
            psi = np.minimum(rate * change, 1)
            present = animals.states_by_visit(psi, len(chance), self.turnover, rng)
        false = np.zeros(len(p))
        if "false_positive" in fit.model.formulas:
            false = fit.rates("false_positive", visits.rows, self.draw, rng)
        false = visits.spread(1 - (1 - false) * (1 - self.false_positive))
        detected = rng.binomial(1, np.where(present > 0, chance, false))

        occupied = present[0] > 0
        truth: dict[str, Truth | float] = {
            "psi": psi.mean(),
            "p_det": p.mean(),
            "occupied": Truth(occupied, visits.first + 1, "indicator"),
            "occupied_total": occupied.sum(),
        }
        if (change == 1).all():
            truth |= self.effect_truth("occupancy")
        if self.times("p_det") == 1 and not self.detection_drift:
            truth |= self.effect_truth("detection")
        return Simulation(self.table(visits, detected), truth)
