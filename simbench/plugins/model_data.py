"""From a survey's columns to the arguments of a NumPyro model."""

import itertools
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import polars as pl

from simbench.surveys.matrices import is_matrix
from simbench.surveys.survey import Survey, series

_MOST_READINGS = 16


def has_column(survey: Survey, name: str) -> bool:
    return name in survey.table.columns or bool(series(name, survey.table.columns))


def readings(
    survey: Survey, names: Collection[str], texts: Collection[str]
) -> Iterator[dict[str, Any]]:
    """Each way to pass these columns, the likeliest first. `texts` are in the model's code."""
    forms = [_forms(survey, name, texts) for name in names]
    choices = itertools.islice(itertools.product(*(range(len(each)) for each in forms)), 4096)
    for choice in sorted(choices, key=sum)[:_MOST_READINGS]:
        yield {name: each[i] for name, each, i in zip(names, forms, choice, strict=True)}


def _forms(survey: Survey, name: str, texts: Collection[str]) -> list[Any]:
    if name not in survey.table.columns:
        parts = series(name, survey.table.columns).values()
        return [np.column_stack([_forms(survey, part, ())[0] for part in parts])]
    cells = survey.table[name]
    if is_matrix(cells):
        return [_matrix(cells)]
    if cells.dtype == pl.Boolean and not cells.has_nulls():
        return [survey[name], survey[name].astype(float)]
    if cells.dtype.is_integer() and not cells.has_nulls():
        values = survey[name]
    elif cells.dtype.is_float():
        values = survey.numbers(name, allow_empty=True, allow_infinite=survey.text is None)
    elif cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        values = survey.numbers(name, allow_empty=True)
    else:
        labels = np.array(survey.labels(name))
        levels, codes = np.unique(labels, return_inverse=True)
        # Compared with text, as in `group == "control"`, codes would quietly all be false.
        return [labels, codes] if set(levels) & set(texts) else [codes, labels]
    # A scenario's single number, such as the number of groups, is repeated down its column.
    is_constant = len(values) > 1 and (values == values[0]).all()
    return [values, values[0].item()] if is_constant else [values]


def _matrix(cells: pl.Series) -> Any:
    """Rows that are short are filled up with NaN."""
    if isinstance(cells.dtype, pl.Array):
        return cells.to_numpy(writable=True)
    rows = [row or [] for row in cells.to_list()]
    width = max(map(len, rows), default=0)
    matrix = np.array([row + [None] * (width - len(row)) for row in rows])
    return matrix.astype(float) if matrix.dtype == object else matrix
