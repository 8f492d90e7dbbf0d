"""What the two point-count estimators share: from a table to a fitted model to its quantities."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
import polars as pl
from pydantic import Field, PositiveFloat, model_validator

from simbench import (
    POINT_COUNT,
    Estimator,
    Fit,
    Floats,
    NotApplicable,
    PointCount,
    PointCountLayout,
    Survey,
    Truth,
    inference,
)

from . import cautions, curves, quantities
from .tally import Tally

Sd = Annotated[float, Field(ge=1e-3, le=1e3)]
MeanAndSd = tuple[Annotated[float, Field(ge=-50, le=50)], Sd]

_TRIAL_SURVEYS = 50
_CHANCES = "p_det", "availability", "perceptibility"  # these can tie at 1, and then have no rank
_MOST_LOO_DRAWS = 4000
_SHORTEST_SHARE = 1 / 600  # of the duration: a second in ten minutes


class PointCountEstimator(Estimator, PointCountLayout):
    """Poisson abundance, with log-linear mixed models for it and for detection."""

    reads = POINT_COUNT

    abundance: inference.Formula = "1"
    """The formula for log lambda."""
    detection: inference.Formula = "1"
    """The formula for log phi, the rate."""
    first_interval: PositiveFloat | None = None
    """Pool exact times up to this one. If not set and any time is 0, 1/600 of the survey."""
    prior_shape_scale: Sd = 1.0
    """The scale of the half-Cauchy prior on the shape."""
    prior_sd_scale: Sd = 1.0
    """The scale of the half-Cauchy prior on the sd of each random effect."""
    prior_gamma: tuple[Sd, Sd] = (1.0, 1.0)
    """The two shapes of the beta prior on gamma."""
    engine: inference.Engine = "auto"
    """auto is smc for up to 12 parameters, and nuts for more or if smc fails. mle has no priors."""
    ess: int | None = Field(None, ge=1000, le=100_000)
    """The effective sample size to aim for: 1,000, or 5,000 in a fit without covariates."""

    @property
    def formulas(self) -> dict[str, str]:
        return {"abundance": self.abundance, "detection": self.detection}

    @abstractmethod
    def normal_priors(self, formula: str) -> tuple[tuple[float, float], float]:
        """The mean and sd of a formula's intercept, and the sd of its slopes."""

    @abstractmethod
    def read(self, survey: Survey) -> PointCount: ...

    @abstractmethod
    def model(self, data: PointCount) -> tuple[Callable[..., None], dict[str, Any]]:
        """The NumPyro model, and its options."""

    @abstractmethod
    def condensed(self, tally: Tally) -> Tally:
        """The same likelihood from fewer records, for surveys that are all alike."""

    @abstractmethod
    def warnings(self, data: PointCount) -> Iterable[str]: ...

    @property
    def priors(self) -> dict[str, Any]:
        return {"shape": self.prior_shape_scale, "gamma": self.prior_gamma}

    @model_validator(mode="after")
    def _mle_has_no_random_effects(self) -> Self:
        if self.engine == "mle":
            inference.refuse_random_effects(self.formulas)
        return self

    def needs(self) -> dict[str, str]:
        return self.layout_columns() | inference.columns_by_option(self.formulas)

    def fit(self, survey: Survey, rng: np.random.Generator) -> Fit:
        return self.fit_data(survey, self.read(survey), rng, field=False)

    def fit_field(self, survey: Survey, rng: np.random.Generator) -> Fit:
        return self.fit_data(survey, self.read(survey), rng, field=True)

    def fit_data(
        self, survey: Survey, data: PointCount, rng: np.random.Generator, *, field: bool
    ) -> Fit:
        if self.engine == "mle" and not data.count.any():
            raise NotApplicable("There are no detections, so the likelihood has no maximum.")
        designs = self._designs(survey, data, field=field)
        tally, arguments = self.prepare(data, designs)
        arguments["observed"], to_surveys = tally.for_model()
        arguments["view"] = curves.view(data) if field else None
        model, options = self.model(data)
        ess = self.ess or (
            inference.FIELD_ESS if field and tally.is_uniform else inference.TARGET_ESS
        )
        fitted = inference.fit_model(model, arguments | options, rng, engine=self.engine, ess=ess)

        estimates = quantities.overall(fitted, data, rng) | quantities.terms(fitted, designs)
        if field:
            estimates |= quantities.contrasts(fitted, designs, self.formulas, survey)
            estimates["N_survey"] = curves.by_survey(fitted, data, tally.pattern, rng)
        elif data.is_cut:
            estimates = quantities.untouched_by_truncation(estimates)
        fit = fitted.to_fit(estimates)
        if isinstance(fitted, inference.PosteriorFit):
            terms = inference.thin(fitted.draws["terms"], _MOST_LOO_DRAWS)
            fit = replace(fit, log_likelihood=to_surveys(terms))
        notes = cautions.notes(data, designs, by_detection=not self.counts) if field else ()
        return replace(
            fit,
            observations=tally.fingerprint,
            warnings=[*self.warnings(data), *fit.warnings],
            notes=[*fit.notes, *notes],
            curves=list(curves.figures(fitted, data, tally.pattern, rng)) if field else (),
        )

    def calibration_trial(
        self, survey: Survey, rng: np.random.Generator
    ) -> tuple[dict[str, Truth | float], Fit]:
        """Poisson counts in a small grid of intervals and bands, for surveys that are all alike."""
        if self.engine == "mle" or set(self.formulas.values()) != {"1"}:
            raise NotApplicable("only Bayesian fits without covariates are calibrated")
        times, bands = (0, 2, 4, 6, 8, 10), (0, 25, 50, 75, 100) if len(self.formulas) > 2 else None
        counts = [f"n{i}" for i in range((len(times) - 1) * (len(bands) - 1 if bands else 1))]
        layout = PointCountLayout(counts=counts, time_breaks=times, distance_breaks=bands)
        binned = self.model_copy(update=dict(layout))
        each_cell = Survey(pl.DataFrame(np.eye(len(counts)), counts))
        data = binned.read(each_cell)
        tally, arguments = binned.prepare(data, binned._designs(each_cell, data, field=False))
        arguments["observed"], to_surveys = tally.for_model()
        model, options = binned.model(data)
        drawn = inference.draw_sites(model, arguments | options, rng)
        expected = np.exp(to_surveys(drawn["terms"][None])[0] + drawn["terms"][0])
        table = pl.DataFrame(
            rng.poisson(expected, (_TRIAL_SURVEYS, len(counts))), counts, orient="row"
        )
        truth: dict[str, Truth | float] = {
            name: Truth(value, ["Intercept"] if name in self.formulas else None)
            for name, value in drawn.items()
            if name not in _CHANCES
        }
        return truth, binned.fit(Survey(table), rng)

    def prepare(
        self, data: PointCount, designs: Mapping[str, inference.Design]
    ) -> tuple[Tally, dict[str, Any]]:
        """The detections by pattern of covariates, and the model's predictors and priors."""
        rows = data.first_rows
        first, pattern = inference.unique_rows(
            np.hstack([_columns(own)[rows] for own in designs.values()])
        )
        tally = Tally.of(self._with_first_interval(data), pattern)
        predictors = {}
        for name, design in designs.items():
            intercept, slope_sd = self.normal_priors(name)
            predictors[name] = inference.Predictor.of(
                design,
                inference.pad(rows[first]),
                intercept=intercept,
                slope_sd=slope_sd,
                group_scale=self.prior_sd_scale,
            )
        tally = self.condensed(tally) if tally.is_uniform else tally
        return tally, {"predictors": predictors, "priors": self.priors, "view": None}

    def _designs(
        self, survey: Survey, data: PointCount, *, field: bool
    ) -> dict[str, inference.Design]:
        rows = data.first_rows
        is_first = np.zeros(len(survey), dtype=bool)
        is_first[rows] = True
        for formula in self.formulas.values():
            for column in inference.formula_columns(formula):
                cells = np.array(survey.labels(column))
                if survey.table[column].dtype.is_numeric():
                    cells = survey.numbers(column)
                reason = (
                    "unlike an earlier row of the same survey. A covariate has one value a survey."
                )
                survey.refuse(column, cells != cells[rows[data.survey_of_row]], reason)
        designs = {
            name: inference.build_design(formula, survey, is_first)
            for name, formula in self.formulas.items()
        }
        if field:
            for design in designs.values():
                design.refuse_unidentified(survey.source)
        return designs

    def _with_first_interval(self, data: PointCount) -> PointCount:
        """A time of exactly 0 has no density, so the earliest times are read as one interval."""
        low, high = data.time.T
        end = self.first_interval or (high == 0).any() * _SHORTEST_SHARE * data.duration
        early = (low == high) & (high <= end)
        return replace(data, time=np.where(early[:, None], [0, min(end, data.duration)], data.time))


def _columns(design: inference.Design) -> Floats:
    return np.column_stack([design.matrix, design.offset, *design.groups.values()])
