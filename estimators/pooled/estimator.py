"""The `pooled` estimator."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator
from scipy import special

from simbench import (
    DOUBLE_SAMPLING,
    Curve,
    DoubleSample,
    Estimate,
    Fit,
    FittedFormula,
    Floats,
    Forecast,
    Survey,
    Truth,
    inference,
    pool_counts,
)

from ..double_sampling.base import (
    SIMULATED_FORMULA,
    CalibratedCounts,
    checked,
    detection_for,
    detection_needs,
    detection_notes,
)
from ..double_sampling.curves import COUNTED, UNEVEN, count_check
from . import model as layout
from .model import Model
from .trial import draw_from_prior

if TYPE_CHECKING:
    from .sampler import Posterior

_FIELD_ESS, _TRIAL_UNITS = 2000, 20
_MOST_DOUBLE = 0.5
_CONDITIONAL = "Every calibration unit has a recapture, so the fit is conditional on that."
_SCALARS = {
    "sigma_capture": layout.SD_UNIT,
    "sigma_pass": layout.SD_PASS,
    "sigma_count": layout.SD_COUNT,
    "double_count": layout.DOUBLE,
}

# Of detection and abundance: the standardised design, and the matrix that undoes that.
Designs = list[tuple["inference.Design", Floats]]


class Pooled(CalibratedCounts):
    """N from a fitted population, with capture pooled across units and imperfect counts.

    It takes the two passes to be equally efficient on average. That is what lets it measure how
    marked animals behave.
    """

    reads = DOUBLE_SAMPLING

    detection: inference.Formula = SIMULATED_FORMULA
    """The formula for logit psi. Without the default's columns, detection is constant."""
    abundance: inference.Formula = "1"
    """The formula for the log of mean N, such as offset(log(area)). It has no random effects."""
    shift: Literal["behaviour", "time", "none"] = "behaviour"
    """What may differ in all units: recapture from first capture, or pass 2 from pass 1."""
    needs_recapture: bool | None = None
    """Whether units were kept only with a recapture. If not set: whether they all have one."""
    ess: int | None = Field(None, ge=1000, le=100_000)
    """The effective sample size to aim for; if not set, 1,000 in a study and 2,000 in a fit."""
    check_fit: bool = False
    """Check the fit in simulated surveys too, as is always done for your own data."""

    @model_validator(mode="after")
    def _abundance_is_fixed(self) -> Self:
        if "|" in self.abundance:
            raise ValueError("abundance cannot have random effects. Use factor(column)")
        return self

    def needs(self) -> dict[str, str]:
        abundance = inference.columns_by_option({"abundance": self.abundance})
        return super().needs() | abundance | detection_needs(self.detection)

    def further_columns(self, survey: Survey) -> Sequence[str]:
        return inference.formula_columns(detection_for(self.detection, survey))

    def fit(self, survey: Survey, rng: np.random.Generator) -> Fit:
        return self._fit(survey, rng, field=False)

    def fit_field(self, survey: Survey, rng: np.random.Generator) -> Fit:
        return self._fit(survey, rng, field=True)

    def _prepare(self, survey: Survey, data: DoubleSample, *, field: bool) -> tuple[Model, Designs]:
        formulas = detection_for(self.detection, survey), self.abundance
        designs = [inference.build_design(formula, survey, data.train) for formula in formulas]
        for design in designs if field else ():
            design.refuse_unidentified(survey.source)
        lacking = data.histories[:, 0] == 0
        if self.needs_recapture:
            reason = "but needs_recapture says that such units were not kept. Change one."
            survey.take(data.train).refuse("recaptured", lacking, reason)
        is_conditional = self.needs_recapture is not False and not lacking.any()
        standard = [design.standardised() for design in designs]
        model = Model.of(data, standard[0][0], standard[1][0], self.shift, bool(is_conditional))
        return model, standard

    def _fit(self, survey: Survey, rng: np.random.Generator, *, field: bool) -> Fit:
        from .sampler import CHAINS, sample  # Numba takes a second to import
        from .units import draw_units

        survey, data = DoubleSample.where_counted(survey)
        model, designs = self._prepare(survey, data, field=field)
        posterior = sample(model, self.ess or (_FIELD_ESS if field else inference.TARGET_ESS), rng)
        double = posterior.values[posterior.kept, layout.DOUBLE]
        units = draw_units(model, posterior, (designs[0][0], designs[1][0]), data, rng)
        estimates = dict(self._parameters(model, designs, posterior.values, posterior.size))
        estimates["count_rate"] = Estimate.from_draws(posterior.psi.mean(axis=1) * (1 + double))
        fit = replace(
            posterior.diagnostics.to_fit(
                estimates | units.estimates,
                "hmc",
                [*posterior.notes, *detection_notes(self.detection, survey)],
                CHAINS,
            ),
            warnings=list(_warnings(data, double)),
            predictive=units.predictive,
        )
        if field or self.totals_by:
            fit = replace(
                fit, forecast=self._forecast(survey.take(data.train), model, designs, posterior)
            )
            fit = self.with_totals(fit, survey, data.train, rng)
        if not (field or self.check_fit):
            return fit
        notes = [*fit.notes, _CONDITIONAL] if model.is_conditional else fit.notes
        *curves, counts = self._curves(survey, data, model, designs[0], posterior, rng)
        fit = replace(fit, notes=notes, flags=units.flags, curves=curves)
        return checked(
            fit, counts, UNEVEN, "Add covariates to detection, and check the flagged rows."
        )

    def _forecast(
        self, rows: Survey, model: Model, designs: Designs, posterior: Posterior
    ) -> Forecast:
        values = posterior.values[posterior.kept]
        sds = [values[:, layout.GROUP_SDS + g] for g in range(model.effect.shape[1])]
        effects = [
            sd[:, None] * values[:, np.unique(places)]
            for sd, places in zip(sds, model.effect.T, strict=True)
        ]
        beta, gamma = (
            values[:, model.beta] @ designs[0][1].T,
            values[:, model.gamma] @ designs[1][1].T,
        )
        formulas = {
            "detection": FittedFormula(
                detection_for(self.detection, rows), "logit", rows, beta, effects, sds
            ),
            "abundance": FittedFormula(self.abundance, "log", rows, gamma),
        }
        parameters = {name: values[:, _SCALARS[name]] for name in ("sigma_count", "double_count")}
        return Forecast(
            formulas, parameters | {"size": posterior.size[posterior.kept]}, columns=["count"]
        )

    def predict(
        self,
        forecast: Forecast,
        linear: Mapping[str, Floats],
        rows: Survey,
        rng: np.random.Generator,
    ) -> dict[str, Floats]:
        from .prediction import Prospects  # Numba takes a second to import

        drawn = {name: np.ascontiguousarray(each) for name, each in forecast.parameters.items()}
        logit = linear["detection"] + drawn["sigma_count"] * rng.standard_normal(
            linear["detection"].shape
        )
        psi, mean = special.expit(logit.clip(-25, 25)), np.exp(linear["abundance"].clip(-30, 30))
        prospects = Prospects(psi, mean, drawn["size"], drawn["double_count"])
        return {
            "N_pred": prospects.given(pool_counts(rows)[0].astype(np.int64), rng)[0].astype(float)
        }

    def _parameters(
        self,
        model: Model,
        designs: Designs,
        values: Floats,
        size: Floats,
    ) -> Iterator[tuple[str, Estimate]]:
        for name, places, (design, to_original_scale) in zip(
            ("beta", "abundance"), (model.beta, model.gamma), designs, strict=True
        ):
            yield name, Estimate.from_draws(values[:, places] @ to_original_scale.T, design.names)
        groups = designs[0][0].groups
        named = {
            "sigma_site" if len(groups) == 1 else f"sigma_{n}": layout.GROUP_SDS + g
            for g, n in enumerate(groups)
        }
        shifts = {"behaviour": {"behaviour": layout.BEHAVIOUR}, "time": {"time": layout.TIME}}
        for name, place in (named | shifts.get(self.shift, {}) | _SCALARS).items():
            yield name, Estimate.from_draws(values[:, place])
        yield "p_capture", Estimate.from_draws(special.expit(values[:, layout.LEVEL]))
        yield "size", Estimate.from_draws(size)

    def _curves(
        self,
        survey: Survey,
        data: DoubleSample,
        model: Model,
        detection: tuple[inference.Design, Floats],
        posterior: Posterior,
        rng: np.random.Generator,
    ) -> Iterator[Curve]:
        design, to_original_scale = detection
        beta = posterior.values[:, model.beta] @ to_original_scale.T
        yield from inference.effect_curves(
            detection_for(self.detection, survey), survey, design, beta, special.expit, COUNTED
        )
        seen = rng.binomial(posterior.abundance, posterior.psi)
        again = rng.poisson(seen * posterior.values[posterior.kept, layout.DOUBLE, None])
        yield count_check(data, seen + again)

    def calibration_trial(
        self, survey: Survey, rng: np.random.Generator
    ) -> tuple[dict[str, Truth | float], Fit]:
        """New captures and counts in some calibration units, with none thrown away."""
        unconditional = self.model_copy(update={"needs_recapture": False})
        survey = Survey(survey.table.drop_nulls("marked").head(_TRIAL_UNITS))
        model, designs = unconditional._prepare(survey, DoubleSample.read(survey), field=False)
        values, size, counts = draw_from_prior(model, rng)
        known = unconditional._parameters(model, designs, np.tile(values, (2, 1)), np.full(2, size))
        table = survey.table.with_columns(map(pl.Series, DOUBLE_SAMPLING.columns, counts))
        truth: dict[str, Truth | float] = {n: Truth(each.estimate, each.units) for n, each in known}
        return truth, unconditional.fit(Survey(table), rng)


def _warnings(data: DoubleSample, double: Floats) -> Iterator[str]:
    if np.median(double) > _MOST_DOUBLE:
        yield (
            "Some counts are far above the animals present, which takes more extra counts than "
            "double counting could give. N allows for that, but psi and the Intercept of beta are "
            "too low: report count_rate instead."
        )
    if not data.histories[:, 0].any():
        yield "No marked animal was recaptured, so the level of N comes mostly from the priors."
