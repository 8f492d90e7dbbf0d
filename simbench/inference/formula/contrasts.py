"""Differences between the levels of a formula's factors."""

import itertools
from dataclasses import replace

import numpy as np
import polars as pl

from simbench.arrays import Bools, Floats
from simbench.inference.formula.design import build_design, is_factor
from simbench.inference.formula.parser import parse_formula
from simbench.surveys.survey import Survey

_MOST_LEVELS = 12


def level_contrasts(formula: str, survey: Survey, fitted: Bools) -> dict[str, Floats]:
    """Weights on the coefficients for each pair of levels, named like `habitat[oak - pine]`.

    A contrast is the change in the linear predictor, averaged over the `fitted` rows, when all of
    them move from one level to the other. So it averages over any interactions.
    """
    variables = dict.fromkeys(itertools.chain(*parse_formula(formula).terms))
    contrasts = {}
    for column in dict.fromkeys(v.columns[0] for v in variables if is_factor(v, survey)):
        labels = survey.labels(column)
        examples = {labels[row]: row for row in np.flatnonzero(fitted).tolist()}
        if len(examples) > _MOST_LEVELS:
            continue
        means = {
            level: _mean_row(formula, survey, fitted, column, examples[level])
            for level in sorted(examples, key=str.casefold)
        }
        for low, high in itertools.combinations(means, 2):
            contrasts[f"{column}[{high} - {low}]"] = means[high] - means[low]
    return contrasts


def _mean_row(formula: str, survey: Survey, fitted: Bools, column: str, example: int) -> Floats:
    """The mean design row, were every fitted row to have the `example` row's level."""

    def with_copy(table: pl.DataFrame) -> pl.DataFrame:
        return pl.concat([table, table.with_columns(table[column].gather([example] * len(table)))])

    text = None if survey.text is None else with_copy(survey.text)
    doubled = replace(survey, table=with_copy(survey.table), text=text)
    design = build_design(formula, doubled, np.append(fitted, np.zeros_like(fitted)))
    return np.asarray(design.matrix[len(survey) :][fitted].mean(axis=0))
