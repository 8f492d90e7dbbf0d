"""From the maximum of a regression to the quantities that are reported."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from simbench import Curve, Estimate, FittedFormula, Floats, Forecast, Survey, inference

from . import prediction
from .baselines import Calibrated

if TYPE_CHECKING:
    from .regression import Maximum

_CURVE_DRAWS = 1000


@dataclass(frozen=True)
class Line:
    """A fitted regression. Its coefficients are standardised, unlike those of `design`."""

    design: inference.Design
    best: Maximum
    to_original_scale: Floats

    @cached_property
    def beta(self) -> Floats:
        return self.to_original_scale @ self.best.point[:-1]

    @cached_property
    def covariance(self) -> Floats:
        return self.to_original_scale @ self.best.covariance[:-1, :-1] @ self.to_original_scale.T

    @cached_property
    def logit(self) -> Floats:
        return self.design.matrix @ self.beta + self.design.offset

    def coefficients(self, rows: int) -> dict[str, Estimate]:
        """With the paper's Student intervals, on one degree of freedom fewer than the rows."""
        best, terms = self.best, np.array(self.design.names)[self.best.columns]
        value, error = self.beta[best.columns], self._error(np.eye(len(self.beta))[best.columns])
        dispersion = Estimate(0.0)
        if best.dispersion > 0:
            sd = np.sqrt(max(best.covariance[-1, -1], 0))
            dispersion = inference.wald(np.array(best.dispersion), np.array(sd), link="log")
        return {
            "beta": inference.student(value, error, max(rows - 1, 1), terms),
            "dispersion": dispersion,
            "aicc": Estimate(best.aicc(rows)),
        }

    def by_row(self, data: Calibrated, rng: np.random.Generator) -> dict[str, Estimate]:
        """Efficiency, with its mean over the calibration rows by the delta method; and N."""
        train, new, rows = data.train, ~data.train, data.survey.rows
        psi, error = special.expit(self.logit.clip(-25, 25)), self._error(self.design.matrix)
        slope = psi * (1 - psi)
        of_mean = self._error(slope[train] @ self.design.matrix[train] / train.sum())
        estimates = {
            "efficiency": inference.wald(np.array(psi[train].mean()), of_mean, link="logit"),
            "N_train": Estimate(data.size[train], rows[train]),
        }
        for name, chosen in (("psi_train", train), ("psi_pred", new)):
            if chosen.any():
                sd = error[chosen].clip(max=1e3) * slope[chosen]
                estimates[name] = inference.wald(psi[chosen], sd, rows[chosen], link="logit")
        if new.any():
            estimates["N_pred"] = prediction.abundance(
                data.count[new], self.logit[new], error[new], self.best.dispersion, rows[new], rng
            )
        return estimates

    def forecast(
        self, formula: str, rows: Survey, draws: int, rng: np.random.Generator
    ) -> Forecast:
        beta = rng.multivariate_normal(self.beta, self.covariance, draws, "ignore")
        formulas = {"detection": FittedFormula(formula, "logit", rows, beta)}
        return Forecast(
            formulas, {"dispersion": np.full(draws, self.best.dispersion)}, columns=["count"]
        )

    def curves(self, formula: str, survey: Survey, rng: np.random.Generator) -> Iterator[Curve]:
        draws = rng.multivariate_normal(self.beta, self.covariance, _CURVE_DRAWS, "ignore")
        yield from inference.effect_curves(
            formula, survey, self.design, draws, special.expit, "Efficiency"
        )

    def _error(self, weights: Floats) -> Floats:
        """The standard error of weighted sums of the coefficients."""
        return np.asarray(np.sqrt((weights @ self.covariance * weights).sum(axis=-1).clip(min=0)))
