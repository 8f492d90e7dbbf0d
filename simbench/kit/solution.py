"""What a method's own part of a fit hands to the kit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from simbench import inference
from simbench.estimates import Estimate, Fit
from simbench.forecast import Forecast
from simbench.kit.submodels import Regression

_MOST_DRAWS = 4000
_NO_CLUMPING = 1e-6
_SHAPES: dict[str, inference.Link] = {
    "shape": "log",
    "hazard_shape": "log",
    "easy_gain": "log",
    "gamma": "logit",
}


@dataclass(frozen=True)
class Solution:
    """`fit` has the method's own quantities, to which the kit adds those of the formulas.

    `check` takes a number of draws, and gives the p-values of `inference.check_counts`.
    `unsurveyed` is the latent quantity at sites with no data, if the method has worked it out.
    """

    fitted: inference.ModelFit
    fit: Fit
    check: Callable[[int], Mapping[str, float]] | None = None
    unsurveyed: Estimate | None = None


def forecast_of(
    fitted: inference.ModelFit,
    regressions: Iterable[Regression],
    expected: Iterable[str],
    rng: np.random.Generator,
) -> Forecast:
    """Joint draws of every formula, and of those parameters that shape a distribution."""
    regressions = list(regressions)
    sites = [site for regression in regressions for site in regression.sites]
    sizes = [name for name in ("size_cv", "log_size") if fitted.sites.get(name) == ()]
    shapes = [name for name in _SHAPES if fitted.sites.get(name) == ()]
    if isinstance(fitted, inference.LikelihoodFit):
        fitted = replace(fitted, links={**{name: _SHAPES[name] for name in shapes}, **fitted.links})
    draws = fitted.sample([*sites, *sizes, *shapes], _MOST_DRAWS, rng)
    parameters = {name: draws[name] for name in shapes}
    if "log_size" in sizes:
        parameters["size"] = np.exp(draws["log_size"].clip(-20, 20))
    elif sizes:
        parameters["size"] = draws["size_cv"].clip(1e-3, 1e3) ** -2
    return Forecast(
        {regression.name: regression.drawn(draws) for regression in regressions},
        parameters,
        tuple(expected),
        first_is_best=isinstance(fitted, inference.LikelihoodFit),
    )


def with_plain_size(fit: Fit, fitted: inference.ModelFit) -> Fit:
    """After `negative_binomial_size`: its CV is left out, and so is a size that has no bound."""
    if "size_cv" not in fitted.sites:
        return fit
    estimates = {name: each for name, each in fit.estimates.items() if name != "size_cv"}
    if isinstance(fitted, inference.LikelihoodFit) and fitted.values["size_cv"] < _NO_CLUMPING:
        estimates.pop("size", None)
        note = "The counts vary no more than Poisson ones, so size has no finite estimate."
        return replace(fit, estimates=estimates, notes=[*fit.notes, note])
    return replace(fit, estimates=estimates | {"size": fitted.estimate("size", link="log")})
