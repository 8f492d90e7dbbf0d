"""What `n_mixture` and `count_glm` share: from a table to a fitted model to its quantities."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import special

from simbench import (
    REPEATED_COUNT,
    Curve,
    Estimate,
    Estimator,
    Fit,
    Floats,
    Ints,
    NotApplicable,
    RepeatedCount,
    RepeatedCountLayout,
    Survey,
    inference,
)

from .latent import SITES, Rates
from .problem import Formula, Priors, Problem

_LOGIT = (0.0, 1.6), 1.5  # close to uniform on a probability
_VAGUE = (0.0, 1e5**0.5), 1e5**0.5
_PRIORS = {
    "weak": Priors(
        {"abundance": ((0.5, 3.0), 2.0), "detection": _LOGIT, "presence": _LOGIT}, 1, False
    ),
    "paper": Priors(dict.fromkeys(("abundance", "detection", "presence"), _VAGUE), 10, True),
}
_WORDS = {
    "abundance": "Expected animals where present",
    "detection": "Chance of being counted",
    "presence": "Chance of presence",
}
_FIELD_ESS, _MOST_FIELD_COLUMNS = 4000, 12
_MOST_LOO_DRAWS = 4000
_WIDEST_GAP = 50
_DRAWS, _MOST_VALUES = 1000, 20_000_000


class CountModel(Estimator, RepeatedCountLayout):
    """Zero-inflated Poisson or negative binomial abundance."""

    reads = REPEATED_COUNT

    abundance: inference.Formula = "1"
    """The formula for log lambda. Add offset(log(area)) for samples of different sizes."""
    presence: inference.Formula | None = None
    """The formula for logit omega, the chance that a sample can hold any animals."""
    distribution: Literal["poisson", "negative_binomial"] = "poisson"
    """The distribution of N where animals are present."""
    priors: Literal["weak", "paper"] = "weak"
    """Weakly informative, or those of Som et al.: precision 1e-5, and sds uniform up to 10."""
    engine: inference.Engine = "auto"
    """auto is smc for up to 12 parameters, and nuts for more or if smc fails. mle has no priors."""
    ess: int | None = Field(None, ge=1000, le=100_000)
    """The effective sample size to aim for: 1,000, or 4,000 in a fit of a small model."""

    @property
    def formulas(self) -> dict[str, str]:
        presence = {"presence": self.presence} if self.presence else {}
        return {"abundance": self.abundance} | presence

    @model_validator(mode="after")
    def _mle_has_no_random_effects(self) -> Self:
        if self.engine == "mle":
            inference.refuse_random_effects(self.formulas)
        return self

    def needs(self) -> dict[str, str]:
        return self.layout_columns() | inference.columns_by_option(self.formulas)

    def read(self, survey: Survey, needs: Mapping[str, Collection[str]]) -> RepeatedCount:
        """`needs` has the formulas that may be fitted, by option."""
        columns = {
            n: [c for f in own for c in inference.formula_columns(f)] for n, own in needs.items()
        }
        by_visit = columns.pop("detection", [])
        return RepeatedCount.read(
            survey, self, [c for own in columns.values() for c in own], by_visit
        )

    def problem(
        self, data: RepeatedCount, formulas: Mapping[str, str], bound: int | None, *, field: bool
    ) -> Problem:
        built = {}
        for name, text in formulas.items():
            design = inference.build_design(text, _rows_of(name, data))
            if field:
                design.refuse_unidentified(data.samples.source)
            built[name] = Formula.of(text, design)
            if name == "presence" and built[name].own_effect:
                raise NotApplicable(
                    f"presence is seen once a sample, so (1 | {built[name].own_effect}) cannot be "
                    "estimated. Take it out of the formula."
                )
        problem = Problem(data, built, _PRIORS[self.priors], self.distribution == "poisson", bound)
        return problem.with_counts(data.count)

    def fitted(
        self, problem: Problem, rng: np.random.Generator, *, field: bool
    ) -> tuple[inference.ModelFit, Rates]:
        from .model import n_mixture  # JAX takes seconds to import

        if self.engine == "mle" and not problem.data.count[:, 0].any():
            raise NotApplicable("Every count is 0, so the likelihood has no maximum.")
        formulas = problem.formulas.values()
        columns = sum(len(own.back) for own in formulas)
        is_small = columns <= _MOST_FIELD_COLUMNS and not any(own.groupings for own in formulas)
        ess = self.ess or (_FIELD_ESS if field and is_small else inference.TARGET_ESS)
        fitted = inference.fit_model(
            n_mixture,
            problem.arguments(),
            rng,
            engine=self.engine,
            ess=ess,
            may_round=problem.has_own_effects,
        )
        most = max(min(ess, _MOST_VALUES // problem.data.count.size), _DRAWS)
        return fitted, Rates.of(fitted.sample(set(SITES) & set(fitted.sites), most, rng), problem)

    def to_fit(
        self,
        problem: Problem,
        fitted: inference.ModelFit,
        rates: Rates,
        size: Ints,
        rng: np.random.Generator,
        *,
        field: bool,
    ) -> Fit:
        rows = problem.data.samples.rows
        estimates = dict(_coefficients(problem, fitted)) | {
            "lambda": Estimate.from_draws((rates.omega * rates.expected).mean(axis=1)),
            "N_total": Estimate.from_draws(size.sum(axis=1)),
            "N": Estimate.from_draws(size, rows),
            "suitability": Estimate.from_draws(rates.suitability, rows),
        }
        if "size" in fitted.sites:
            estimates |= {"size": fitted.estimate("size", link="log")}
            estimates |= {"log_size": fitted.estimate("log_size")}
        fit = fitted.to_fit(estimates)
        pointwise, kind = fit.log_likelihood, problem.patterns[1]
        # Leaving a sample out is too great a change for PSIS if it has an effect of its own.
        if pointwise is not None and not problem.has_own_effects:
            pointwise = (
                inference.thin(pointwise, _MOST_LOO_DRAWS)[:, kind] / np.bincount(kind)[kind]
            )
        return replace(
            fit,
            log_likelihood=None if problem.has_own_effects else pointwise,
            notes=[*fit.notes, *problem.data.notes],
            warnings=[*fit.warnings, *_unlearnt(problem, fitted), *_mixed_units(problem)],
            curves=list(_curves(problem, fitted, rng)) if field else (),
        )


def _rows_of(formula: str, data: RepeatedCount) -> Survey:
    return data.visits if formula == "detection" else data.samples


def _coefficients(problem: Problem, fitted: inference.ModelFit) -> Iterator[tuple[str, Estimate]]:
    for name, formula in problem.formulas.items():
        yield name, fitted.combination(name, formula.back, formula.design.names)
        if isinstance(fitted, inference.PosteriorFit) and formula.groupings:
            sites = (site for site in (f"{name}_sd", f"{name}_own_sd") if site in fitted.sites)
            sds = np.column_stack([fitted.draws[site] for site in sites])
            yield f"{name}_sd", Estimate.from_draws(sds, formula.groupings)


def _mixed_units(problem: Problem) -> Iterator[str]:
    offset = problem.formulas["abundance"].design.offset
    order = np.argsort(offset)
    if len(order) > 1 and (gaps := np.diff(offset[order])).max() > np.log(_WIDEST_GAP):
        fewer = min(np.split(order, [gaps.argmax() + 1]), key=len)
        yield (
            f"The offset in {len(fewer)} of the rows, such as row "
            f"{problem.data.samples.rows[fewer.min()]}, is over {_WIDEST_GAP} times apart from "
            "the rest. Check that square metres and hectares are not mixed."
        )


def _unlearnt(problem: Problem, fitted: inference.ModelFit) -> Iterator[str]:
    if not problem.data.count[:, 0].any():
        yield "Every count is 0, so the estimates come from the priors and not from the data."
    elif isinstance(fitted, inference.PosteriorFit):
        for name, formula in problem.formulas.items():
            (_, level_sd), slope_sd = problem.priors.normal[name]
            spread = fitted.draws[name].std(axis=0) / min(level_sd, slope_sd, 10)
            terms = np.array(formula.design.names)[spread > 0.8]
            if len(terms) and not formula.design.groups:
                yield (
                    f"The data say little about {name}[{', '.join(terms)}]: the posterior is "
                    "nearly as wide as the prior. Do not report it as a finding."
                )


def _curves(
    problem: Problem, fitted: inference.ModelFit, rng: np.random.Generator
) -> Iterator[Curve]:
    for name, formula in problem.formulas.items():
        beta: Floats = fitted.sample([name], _DRAWS, rng)[name] @ formula.back.T
        link = (lambda x: np.exp(x.clip(max=50))) if name == "abundance" else special.expit
        rows = _rows_of(name, problem.data)
        yield from inference.effect_curves(
            formula.text, rows, formula.design, beta, link, _WORDS[name]
        )
