"""Figures of what a formula predicts as each of its columns changes."""

from collections.abc import Callable, Iterator

import numpy as np

from simbench.arrays import Floats
from simbench.estimates import Curve, Estimate
from simbench.inference.formula.contrasts import column_profile
from simbench.inference.formula.design import Design
from simbench.inference.formula.parser import formula_columns
from simbench.inference.formula.surfaces import by_groups
from simbench.surveys import dates
from simbench.surveys.survey import Survey


def effect_curves(
    formula: str,
    survey: Survey,
    design: Design,
    beta: Floats,
    inverse_link: Callable[[Floats], Floats],
    words: str,
) -> Iterator[Curve]:
    """From draws of the coefficients, with the other terms at their means and no random effects."""
    for column in formula_columns(formula):
        values, rows = column_profile(formula, survey, design.fitted, column)
        if values:
            fitted = inverse_link(beta @ rows.T + design.offset[design.fitted].mean())
            name = survey.header(column)
            x = [f"{v:g}" if isinstance(v, float) and len(values) < 3 else v for v in values]
            scale = "as recorded"
            if not isinstance(values[0], str) and (kind := dates.kind_of(survey.table[column])):
                scale = "hours since midnight"
                if kind == "date":
                    scale = f"days after {np.datetime64(int(values[0]), 'D')}"
                    x = [value - int(values[0]) for value in values]
            labels = f"{name} ({scale})", f"{words}, at average other terms"
            yield Curve(f"{words}, by {name}", *labels, x, Estimate.from_draws(fitted))
    for grid in by_groups(formula, formula_columns(formula), survey, design.fitted):
        linear = beta @ grid.rows(formula, survey, design.fitted).T
        yield grid.curve(survey, words, inverse_link(linear + design.offset[design.fitted].mean()))
