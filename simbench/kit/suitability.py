"""The chance that a site is used, as a map over two of its covariates."""

from collections.abc import Iterator, Sequence

import numpy as np

from simbench.estimates import Curve, Fit
from simbench.forecast import Forecast
from simbench.inference.formula.new_rows import inverse_link
from simbench.inference.formula.parser import formula_columns
from simbench.inference.formula.surfaces import surface
from simbench.inference.rows import thin
from simbench.kit.submodels import Regression

_DRAWS = 500


def suitability_surface(
    regressions: Sequence[Regression], forecast: Forecast, fit: Fit
) -> Iterator[Curve]:
    """From the rates that make up a site's expected value, with the other terms at their means.

    Only a fit that gives `suitability` says how abundance becomes a chance. For any other, the map
    is of the first rate.
    """
    has_suitability = "suitability" in fit.estimates
    regressions = regressions if has_suitability else regressions[:1]
    grids = (
        surface(each.formula, formula_columns(each.formula), each.rows, each.design.fitted)
        for each in regressions
    )
    if (grid := next(filter(None, grids), None)) is None:
        return
    height = np.ones(())
    for each in regressions:
        rows = grid.rows(each.formula, each.rows, each.design.fitted)
        linear = thin(forecast.formulas[each.name].coefficients, _DRAWS) @ rows.T
        rate = inverse_link(each.submodel.link, linear + each.design.offset.mean())
        if has_suitability and each.submodel.link == "log":
            size = np.asarray(fit.estimates["size"].estimate if "size" in fit.estimates else 1e9)
            rate = -np.expm1(-size * np.log1p(rate / size))
        height = height * rate
    words = "Chance of one animal or more" if has_suitability else regressions[0].submodel.label
    yield grid.curve(regressions[0].rows, words, height)
