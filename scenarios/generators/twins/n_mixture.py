"""The twin of a survey of repeated counts."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import special

from simbench import REPEATED_COUNT, Assumption, Simulation, Truth

from .. import animals
from . import breaks
from .repeated import RepeatedTwin

_MOST_ANIMALS = 1e9


class NMixtureTwin(RepeatedTwin):
    """A pilot that ignored detection is one count of each sample, which misses no animal."""

    makes = REPEATED_COUNT
    headline = ("lambda",)
    scalable = ("lambda", "p_det")
    usual_replicates = 100
    size_names = ("n_samples", "n_visits")

    n_samples: breaks.Places = None
    """The places that are counted."""
    n_visits: breaks.Visits = None
    """Counts of each."""
    double_count_prob: breaks.DoubleCounting = 0.0
    """The chance that a counted animal is counted again."""
    turnover: breaks.Turnover = 0.0
    """The share of animals that leave between visits, replaced on average. N is the first's."""
    size: breaks.Clumping = None
    """If set, N is negative binomial with this size."""
    detection_site_sd: breaks.UnevenSites = 0.0
    """The sd of a further effect of each place on logit p."""
    visit_decline: Annotated[
        float,
        Field(ge=0, le=1),
        Assumption(
            "animals that grow shy", (0.1, 0.2, 0.4), "detection falls by {percent} with each visit"
        ),
    ] = 0.0
    """The share by which the chance of being counted falls with each visit."""
    missed_share: breaks.Missing = 0.0
    """The share of the animals that no count can find."""

    @property
    def _has_detection(self) -> bool:
        return "detection" in self.fit.model.formulas

    def wanted(self) -> tuple[int | None, int | None]:
        return self.n_samples, self.n_visits if self._has_detection else self.n_visits or 1

    def assumptions(self) -> dict[str, Assumption]:
        idle = {"turnover", "detection_site_sd", "visit_decline"}
        if self._has_detection:
            idle = {"missed_share"}
        if self.fitted("size"):
            idle.add("size")
        return {name: each for name, each in super().assumptions().items() if name not in idle}

    def left_out(self) -> Iterator[str]:
        yield from super().left_out()
        if not self._has_detection:
            yield "The fit has no chance of detection, so its counts are taken to miss no animal."

    def simulate(self, rng: np.random.Generator) -> Simulation:
        fit, visits = self.fit, self.visits(rng)
        expected = fit.rates("abundance", visits.samples, self.draw, rng) * self.times("lambda")
        expected = (expected * self.growth(visits)).clip(max=_MOST_ANIMALS)
        omega, p = np.ones(len(expected)), np.ones(len(visits.rows))
        truth = self.abundance_truth()
        if "presence" in fit.model.formulas:
            omega = fit.rates("presence", visits.samples, self.draw, rng)
            truth |= self.effect_truth("presence")
        if self._has_detection:
            logit_p = fit.linear("detection", visits.rows, self.draw, rng)
            p = special.expit(logit_p + visits.place_effects(self.detection_site_sd, rng))
        change = self.times("p_det") * self.drift(visits)
        change = change * (1 - self.visit_decline) ** visits.occasion
        if self._has_detection and (change == 1).all():
            truth |= self.effect_truth("detection")
        p = np.minimum(p * change, 1)

        size = self.size or self.fitted("size")
        mean = animals.clump(expected * (rng.random(len(omega)) < omega), size, rng)
        abundance = rng.poisson(mean)
        findable = rng.binomial(abundance, 1 - self.missed_share)
        count = animals.count_repeatedly(
            findable,
            mean * (1 - self.missed_share),
            visits.spread(p),
            self.double_count_prob,
            self.turnover,
            rng,
        )
        truth |= {
            "N": Truth(abundance, visits.first + 1),
            "N_total": abundance.sum(),
            "lambda": (omega * expected).mean(),
            "p_det": p.mean() * (1 - self.missed_share),
        }
        return Simulation(self.table(visits, count), truth | ({"size": size} if size else {}))
