"""Abundance from raw counts, as if every animal were seen."""

from dataclasses import replace
from typing import Literal

import numpy as np

from simbench import Fit, Survey

from .base import CountModel


class CountGlm(CountModel):
    """The abundance model of n_mixture on raw counts, ignoring detection.

    Whatever affects detection is taken for an effect on abundance.
    """

    visit: Literal["first", "largest"] = "first"
    """Which of a sample's counts stands for its abundance."""

    def fit(self, survey: Survey, rng: np.random.Generator) -> Fit:
        return self._fit(survey, rng, field=False)

    def fit_field(self, survey: Survey, rng: np.random.Generator) -> Fit:
        return self._fit(survey, rng, field=True)

    def _fit(self, survey: Survey, rng: np.random.Generator, *, field: bool) -> Fit:
        data = self.read(survey, {name: [text] for name, text in self.formulas.items()})
        count = data.count[:, 0] if self.visit == "first" else np.nanmax(data.count, axis=1)
        data = replace(data, count=count[:, None], visit=data.visit[:, :1])
        problem = self.problem(data, self.formulas, None, field=field)
        fitted, rates = self.fitted(problem, rng, field=field)
        size = np.tile(count.astype(np.int64), (2, 1))
        fit = self.to_fit(problem, fitted, rates, size, rng, field=field)
        known = {name: replace(fit.estimates[name], draws=None) for name in ("N", "N_total")}
        return replace(
            fit, estimates={**fit.estimates, **known}, observations=f"{self.visit} counts"
        )
