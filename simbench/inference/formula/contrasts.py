"""What a formula predicts as one column changes: its profile, and contrasts between levels."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from simbench.arrays import Bools, Floats
from simbench.inference.formula.design import build_design, is_factor
from simbench.inference.formula.parser import formula_columns, parse_formula
from simbench.surveys.survey import Survey

_ROWS_AT_ONCE = 50_000
_MOST_LEVELS = 12
_PROFILE_POINTS = 25


def level_contrasts(formula: str, survey: Survey, fitted: Bools) -> dict[str, Floats]:
    """Weights on the coefficients for each pair of levels, named like `habitat[oak - pine]`.

    A contrast is the change in the linear predictor, averaged over the `fitted` rows, when all of
    them move from one level to the other. So it averages over any interactions.
    """
    contrasts = {}
    for column in _factors(formula, survey):
        levels, means = column_profile(formula, survey, fitted, column)
        for low, high in itertools.combinations(range(len(levels)), 2):
            contrasts[f"{column}[{levels[high]} - {levels[low]}]"] = means[high] - means[low]
    return contrasts


def column_profile(
    formula: str, survey: Survey, fitted: Bools, column: str
) -> tuple[list[Any], Floats]:
    """Values of a column across its range, and the mean design row were all rows to have each.

    There are none for a factor with very many levels, or for a column that is in no fixed term.
    """
    rows = np.flatnonzero(fitted).tolist()
    values: list[Any] = []
    if column in _factors(formula, survey):
        labels = survey.labels(column)
        examples: dict[Any, int] = {labels[row]: row for row in rows}
        values = sorted(examples, key=str.casefold) if len(examples) <= _MOST_LEVELS else []
    elif any(column in v.columns for term in parse_formula(formula).terms for v in term):
        examples = dict(zip(survey.covariate(column)[fitted].tolist(), rows, strict=True))
        known = np.sort(list(examples))
        spaced = np.linspace(known[0], known[-1], _PROFILE_POINTS)
        values = np.unique(known[np.searchsorted(known, spaced)]).tolist()
    means, step = list[Floats](), max(_ROWS_AT_ONCE // len(rows), 1)
    for start in range(0, len(values), step):
        some = [examples[value] for value in values[start : start + step]]
        means += list(_mean_rows(formula, survey, fitted, column, some))
    return values, np.array(means)


def _factors(formula: str, survey: Survey) -> list[str]:
    variables = dict.fromkeys(itertools.chain(*parse_formula(formula).terms))
    return list(dict.fromkeys(v.columns[0] for v in variables if is_factor(v, survey)))


def _mean_rows(
    formula: str, survey: Survey, fitted: Bools, column: str, examples: list[int]
) -> Floats:
    """For each of the `examples`, the mean design row were every fitted row to have its level."""
    rows = np.flatnonzero(fitted)
    copied = np.append(np.arange(len(survey)), np.tile(rows, len(examples)))
    changed = np.append(np.arange(len(survey)), np.repeat(examples, len(rows)))

    def with_copies(table: pl.DataFrame) -> pl.DataFrame:
        used = table.select(name for name in formula_columns(formula) if name in table)
        return used[copied].with_columns(table[column].gather(changed))

    text = None if survey.text is None else with_copies(survey.text)
    longer = replace(survey, table=with_copies(survey.table), text=text, origin=None)
    design = build_design(formula, longer, np.pad(fitted, (0, len(copied) - len(survey))))
    return np.asarray(design.matrix[len(survey) :].reshape(len(examples), len(rows), -1).mean(1))
