"""The twin of a removal survey."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from scipy import special

from simbench import (
    REMOVAL,
    Assumption,
    Floats,
    InputError,
    Ints,
    RemovalLayout,
    RepeatedCount,
    Simulation,
    Truth,
)

from .. import animals
from . import breaks
from .repeated import RepeatedTwin, Visits


class RemovalTwin(RepeatedTwin):
    """After a fit of each row alone, a site holds exactly the number that was estimated."""

    makes = REMOVAL
    headline = ("N_total",)
    scalable = ("lambda", "p_det")
    layout = RemovalLayout
    size_names = ("n_sites", "n_passes")

    n_sites: breaks.Places = None
    """The sites that are fished."""
    n_passes: breaks.Visits = None
    """Passes at each."""
    catchability_decline: Annotated[
        breaks.Share,
        Assumption(
            "behavioural response",
            (0.1, 0.2, 0.4),
            "the chance of capture falls by {percent} with each pass",
        ),
    ] = 0.0
    """The share by which the chance of capture falls with each pass, beyond what was fitted."""
    fish_sd: breaks.UnevenFish = 0.0
    """The sd of logit p between fish."""
    site_sd: breaks.UnevenSites = 0.0
    """The sd of a further effect of each site on logit p."""
    escape_prob: Annotated[
        breaks.Share,
        Assumption(
            "movement between passes",
            (0.05, 0.1, 0.2),
            "{percent} of the animals that are left escape between passes",
        ),
    ] = 0.0
    """The chance that a fish leaves between passes. N is the number at the start."""
    size: breaks.Clumping = None
    """If set, N is negative binomial with this size."""

    @property
    def _has_formulas(self) -> bool:
        return bool(self.fit.model.formulas)

    def read(self, layout: Any) -> RepeatedCount:
        survey = layout.in_order_of_pass(self.fit.survey)
        return RepeatedCount.read(survey, layout, [], list(self.fit.covariates))

    def usable(self) -> Ints:
        if self._has_formulas:
            return super().usable()
        known = np.flatnonzero(np.isfinite(self._by_sample("N")))
        if not np.isfinite(self._by_sample("p_det")[known]).any():
            raise InputError('No row has an estimate to simulate. Fit method = "hierarchical".')
        return known

    def assumptions(self) -> dict[str, Assumption]:
        found = super().assumptions()
        if self.fitted("size") or not self._has_formulas:
            del found["size"]
        return found

    def left_out(self) -> Iterator[str]:
        yield from super().left_out()
        if lost := len(self.data.count) - len(self.usable()):
            yield f"Sites with no estimate ({lost}) are left out."

    def simulate(self, rng: np.random.Generator) -> Simulation:
        visits = self.visits(rng)
        change, size = self.times("lambda") * self.growth(visits), self.size or self.fitted("size")
        truth: dict[str, Truth | float] = {}
        if self._has_formulas:
            expected = self.fit.rates("abundance", visits.samples, self.draw, rng) * change
            row = animals.draw_abundance(animals.clump(expected, size, rng), rng)
            logit_p = self.fit.linear("detection", visits.rows, self.draw, rng)
            truth |= self.abundance_truth() | ({"size": size} if size else {})
        else:
            expected = self._by_sample("N")[visits.source] * change
            whole = np.floor(expected + rng.random(len(expected))).astype(np.int64)
            row, logit_p = np.repeat(np.arange(len(whole)), whole), self._logits_alone(visits)
        logits = visits.spread(logit_p + visits.place_effects(self.site_sd, rng), -np.inf)
        falls = (1 - self.catchability_decline) ** visits.occasion
        factors = visits.spread(self.times("p_det") * self.drift(visits) * falls)
        own = rng.normal(0, self.fish_sd, len(row))
        chances = [
            np.minimum(special.expit(logit[row] + own) * factor[row], 1)
            for logit, factor in zip(logits, factors, strict=True)
        ]
        catches = animals.fish_out(row, chances, len(expected), self.escape_prob, rng)

        first = special.expit(logits[0] + self.fish_sd * animals.NORMAL_VALUES[:, None])
        truth |= {
            "N": Truth(np.bincount(row, minlength=len(expected)), visits.first + 1),
            "N_total": len(row),
            "lambda": expected.mean(),
            "p_det": (animals.NORMAL_WEIGHTS @ np.minimum(first * factors[0], 1)).mean(),
        }
        return Simulation(self.table(visits, np.array(catches)), truth)

    def _by_sample(self, quantity: str) -> Floats:
        samples = self.data.samples
        if len(samples) == 1 and (only := self.fit.value(quantity)) is not None:
            return np.array([only])
        return self.fit.once(quantity, lambda: self.fit.at_rows(quantity, samples))

    def _logits_alone(self, visits: Visits) -> Floats:
        """A site with no fish shows no chance of capture, and gets the mean."""
        first, later = self._by_sample("p_det"), self._by_sample("p_later")
        first = np.where(np.isfinite(first), first, np.nanmean(first))
        later = np.where(np.isfinite(later), later, first)
        source = visits.source[visits.sample]
        return np.asarray(special.logit(np.where(visits.occasion, later[source], first[source])))
