"""The `beta_binomial` estimator."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import model_validator
from scipy import special

from simbench import (
    DOUBLE_SAMPLING,
    DUAL_GEAR,
    LEVELS,
    Bools,
    DoubleSample,
    DualGear,
    Estimate,
    Estimator,
    Fit,
    Floats,
    InputError,
    Ints,
    NotApplicable,
    Survey,
    SurveyKind,
    inference,
)

from . import baselines, prediction
from . import published as paper

if TYPE_CHECKING:
    from .regression import Counts, Maximum

_MOST_ANIMALS = 100_000
_ONLY_COUNTS = replace(DUAL_GEAR, columns={"count": "fish counted"}, check=None)
_MOST_MODELS, _CURVE_DRAWS = 200, 1000


class BetaBinomial(Estimator):
    """Counts out of a baseline, by beta-binomial regression (Thurow et al. 2006)."""

    reads = DUAL_GEAR

    baseline: Literal["adjusted", "removal", "mark_recapture"] = "adjusted"
    """The catch over its efficiency; the removal estimate; or, in double sampling, Chapman's."""
    detection: inference.Formula | None = None
    """The formula for logit efficiency: the terms of the paper's model, or 1 in double sampling."""
    selection: bool = False
    """Choose among all subsets of the formula's terms by AICc."""
    taxon: paper.Taxon = "bull_trout"
    """Whose published equations to use. oncorhynchus is cutthroat and rainbow trout."""
    period: paper.Period = "day"
    """When the counts were made, for the published equations."""
    published: bool = False
    """Fit nothing: expand the counts by the paper's table 4 or 6."""
    excess: Literal["raise", "drop"] = "raise"
    """Where a count is above its baseline, raise the baseline to it, or leave the row out."""

    @property
    def formula(self) -> str:
        if self.detection or self.baseline == "mark_recapture":
            return self.detection or "1"
        return paper.formula(paper.SNORKEL[self.taxon, self.period][0])

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        if self.published and (self.detection or self.selection or self.baseline != "adjusted"):
            raise ValueError("published fits nothing. Leave out detection, selection and baseline")
        if "|" in self.formula:
            raise ValueError(
                "the dispersion stands in for random effects. Take them out of detection"
            )
        return self

    def survey_kind(self) -> SurveyKind:
        if self.baseline == "mark_recapture":
            return DOUBLE_SAMPLING
        return _ONLY_COUNTS if self.published else DUAL_GEAR

    def needs(self) -> dict[str, str]:
        return inference.columns_by_option(
            {"taxon" if self.published else "detection": self.formula}
        )

    def objection(self, columns: Collection[str]) -> str | None:
        if self.baseline != "adjusted" or self.published or baselines.OWN_EFFICIENCY in columns:
            return None
        if lacking := [name for name in list(paper.CAPTURE[self.taxon])[1:] if name not in columns]:
            return (
                f"the adjusted baseline needs the columns {', '.join(lacking)}, or your own "
                f'{baselines.OWN_EFFICIENCY}. Add them, or set baseline = "removal".'
            )
        return None

    def fit(self, survey: Survey, rng: np.random.Generator) -> Fit:
        return (
            self._published(survey, rng) if self.published else self._fit(survey, rng, field=False)
        )

    def fit_field(self, survey: Survey, rng: np.random.Generator) -> Fit:
        if objection := self.objection(survey.table.columns):
            raise InputError(f"{survey.source}: {objection}")
        return (
            self._published(survey, rng) if self.published else self._fit(survey, rng, field=True)
        )

    def _published(self, survey: Survey, rng: np.random.Generator) -> Fit:
        equation, dispersion = paper.SNORKEL[self.taxon, self.period]
        count = survey.counts("count", most=_MOST_ANIMALS).astype(np.int64)
        logit = paper.logit(equation, survey)
        estimates = {
            "psi_pred": Estimate(special.expit(logit), survey.rows),
            "N_pred": prediction.abundance(count, logit, 0 * logit, dispersion, survey.rows, rng),
        }
        note = "The paper gives no covariances, so the intervals take its coefficients as exact."
        return Fit(
            estimates, "published", notes=[note], flags=sorted(paper.outside(equation, survey))
        )

    def _read(self, survey: Survey) -> tuple[Survey, Ints, Bools, baselines.Baseline]:
        if self.baseline == "mark_recapture":
            survey, sample = DoubleSample.where_counted(survey)
            baseline = baselines.mark_recapture(sample.histories, sample.rows[sample.train])
            return survey, sample.count, sample.train, baseline
        data = DualGear.read(survey)
        if self.baseline == "removal":
            return (
                survey,
                data.count,
                data.train,
                baselines.removal(data.catches, survey.rows[data.train]),
            )
        return (
            survey,
            data.count,
            data.train,
            baselines.adjusted(data.catches, survey.take(data.train), self.taxon),
        )

    def _fit(self, survey: Survey, rng: np.random.Generator, *, field: bool) -> Fit:
        from . import checks, regression  # Numba takes a second to import

        survey, count, train, baseline = self._read(survey)
        size = np.zeros(len(survey), dtype=np.int64)
        size[train] = baseline.size
        is_over = train & (count > size)
        action = "is raised to it" if self.excess == "raise" else "is left out"
        flags = baseline.flags + [
            (
                int(survey.rows[i]),
                f"the count ({count[i]}) is above the baseline ({size[i]}), which {action}.",
            )
            for i in np.flatnonzero(is_over)
        ]
        size = np.maximum(size, count * train)
        used = (size > 0) & ~(is_over & (self.excess == "drop"))
        if not count[used].any():
            raise NotApplicable(
                "No fish was counted where there is a baseline, so efficiency has no estimate."
            )
        design = inference.build_design(self.formula, survey, used)
        if field:
            design.refuse_unidentified(survey.source)
        standard, back = design.standardised()
        data = regression.Counts(count, size, standard.matrix, design.offset).take(used)
        full = regression.maximise(data, np.arange(len(back)))
        best, estimates, notes = (
            self._select(data, design, full) if self.selection else (full, {}, [])
        )

        weights = back[:, best.columns]
        beta, covariance = (
            weights @ best.point[:-1],
            weights @ best.covariance[:-1, :-1] @ weights.T,
        )
        logit = design.matrix @ beta + design.offset
        error = np.sqrt(((design.matrix @ covariance) * design.matrix).sum(axis=1).clip(min=0))
        estimates = _coefficients(design, best, beta, covariance, len(data.count)) | estimates
        estimates |= _efficiencies(design.matrix[train], logit[train], covariance)
        estimates["N_train"] = Estimate(size[train], survey.rows[train])
        for name, own in (("psi_train", train), ("psi_pred", ~train)):
            if own.any():
                psi = special.expit(logit[own].clip(-25, 25))
                estimates[name] = inference.wald(
                    psi, error[own].clip(max=1e3) * psi * (1 - psi), survey.rows[own], link="logit"
                )
        if not train.all():
            new = count[~train], logit[~train], error[~train], best.dispersion, survey.rows[~train]
            estimates["N_pred"] = prediction.abundance(*new, rng)
        notes += [
            f"In {n} rows {what}."
            for n, what in (
                (is_over.sum(), f"the count is above the baseline, which {action}"),
                (len({row for row, _ in baseline.flags}), "the baseline is in doubt"),
                (
                    (train & (size == 0)).sum(),
                    "no fish was caught or counted, which says nothing of efficiency",
                ),
            )
            if n
        ]
        curves = []
        if field:
            site = (
                np.unique(survey.take(used).labels("site"), return_inverse=True)[1]
                if "site" in survey.table
                else np.arange(used.sum())
            )
            estimates |= checks.runs_test(data, full, site) | checks.cross_validate(
                data, best, site, rng
            )
            draws = rng.multivariate_normal(beta, covariance, _CURVE_DRAWS, check_valid="ignore")
            curves = list(
                inference.effect_curves(
                    self.formula, survey, design, draws, special.expit, "Efficiency"
                )
            )
        warning = (
            "The likelihood has no clear peak: some efficiency is put at 0 or 1, or these data "
            "cannot determine a term. Do not rely on the estimates. Use a simpler formula."
        )
        is_peak = best.is_peak and np.linalg.matrix_rank(data.matrix[:, best.columns]) == len(
            best.columns
        ) < len(data.count)
        return Fit(
            estimates,
            engine="mle",
            converged=bool(is_peak),
            notes=notes,
            warnings=() if is_peak else (warning,),
            flags=sorted(flags) if field else (),
            predictive=partial(prediction.log_predictive, logit, best.dispersion, survey.rows),
            curves=curves,
        )

    def _select(
        self, data: Counts, design: inference.Design, full: Maximum
    ) -> tuple[Maximum, dict[str, Estimate], list[str]]:
        from . import subsets

        names, parents = np.array(design.names), subsets.parents_of(design)
        optional = names != "Intercept"
        if optional.all():
            raise NotApplicable("Selection needs an intercept. Put it back in the formula.")
        chosen = subsets.select(data, optional, parents, full)
        kept = np.flatnonzero(chosen.confidence_set)
        labels = [
            " + ".join(names[own & optional]) or "1" for own in chosen.included[kept[:_MOST_MODELS]]
        ]
        estimates = {"model_weight": Estimate(chosen.weights[: len(labels)], labels)}
        if optional.any():
            estimates["importance"] = Estimate(chosen.importance[optional], names[optional])
        notes = [
            f"The confidence set holds {len(kept)} models. Estimates are from the best, and their "
            "errors leave out the doubt over which that is."
        ]
        if rivals := subsets.rivals_of(data.matrix, parents):
            pairs = "; ".join(f"{names[j]} and {names[k]}" for j, k in rivals)
            notes.append(f"Kept apart, since r squared is above 0.2: {pairs}.")
        return chosen.best, estimates, notes


def _coefficients(
    design: inference.Design, best: Maximum, beta: Floats, covariance: Floats, rows: int
) -> dict[str, Estimate]:
    """With the paper's Student intervals, on one degree of freedom fewer than the rows."""
    value, error = beta[best.columns], np.sqrt(covariance.diagonal()[best.columns].clip(min=0))
    half = {level: error * special.stdtrit(max(rows - 1, 1), 0.5 + level / 200) for level in LEVELS}
    intervals = {level: (value - own, value + own) for level, own in half.items()}
    dispersion = Estimate(0.0)
    if best.dispersion > 0:
        sd = np.sqrt(max(best.covariance[-1, -1], 0))
        dispersion = inference.wald(np.array(best.dispersion), np.array(sd), link="log")
    return {
        "beta": Estimate(
            value, np.array(design.names)[best.columns], sd=error, intervals=intervals
        ),
        "dispersion": dispersion,
        "aicc": Estimate(best.aicc(rows)),
    }


def _efficiencies(matrix: Floats, logit: Floats, covariance: Floats) -> dict[str, Estimate]:
    """The mean over the calibration rows, by the delta method."""
    psi = special.expit(logit.clip(-25, 25))
    slope = (psi * (1 - psi)) @ matrix / len(psi)
    error = np.sqrt(max(slope @ covariance @ slope, 0))
    return {"efficiency": inference.wald(np.array(psi.mean()), np.array(error), link="logit")}
