"""What a method's own part of a fit hands to the kit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from simbench import inference
from simbench.estimates import Estimate, Fit
from simbench.forecast import Forecast
from simbench.kit.submodels import Regression

_MOST_DRAWS = 4000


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
    """Joint draws of every formula, and of the `size` of a negative binomial if there is one."""
    regressions = list(regressions)
    sites = [site for regression in regressions for site in regression.sites]
    has_size = fitted.sites.get("log_size") == ()
    draws = fitted.sample([*sites, "log_size"] if has_size else sites, _MOST_DRAWS, rng)
    return Forecast(
        {regression.name: regression.drawn(draws) for regression in regressions},
        {"size": np.exp(draws["log_size"].clip(-20, 20))} if has_size else {},
        tuple(expected),
        first_is_best=isinstance(fitted, inference.LikelihoodFit),
    )
