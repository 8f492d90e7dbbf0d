"""What formulas predict as two columns change together."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from simbench.arrays import Bools, Floats
from simbench.estimates import Curve, Estimate
from simbench.inference.formula.contrasts import factors_of, mean_rows, profile_examples
from simbench.surveys import dates
from simbench.surveys.survey import Survey

_POINTS = 13
_MOST_ROWS = 500  # over which the other terms are averaged


class Grid(NamedTuple):
    """Pairs of values of two columns, with a row of the survey that has each."""

    across: str
    down: str
    x: list[float]
    groups: list[str]
    examples: dict[str, list[int]]

    def rows(self, formula: str, survey: Survey, fitted: Bools) -> Floats:
        """The mean design row at each pair."""
        return mean_rows(formula, survey, fitted, self.examples, _MOST_ROWS)

    def curve(self, survey: Survey, words: str, draws: Floats) -> Curve:
        across, down = survey.header(self.across), survey.header(self.down)
        title, fitted = f"{words}, by {across} and {down}", Estimate.from_draws(draws)
        return Curve(title, across, words, self.x, fitted, groups=self.groups)


def by_groups(
    formula: str, columns: Sequence[str], survey: Survey, fitted: Bools
) -> Iterator[Grid]:
    """The first factor, along the year or else the first measurement. Nothing if there is none."""
    factors = [name for name in factors_of(formula, survey) if name != "year"]
    across = sorted((name for name in columns if name not in factors), key=lambda n: n != "year")
    for name in across if factors else ():
        if grid := _grid(formula, survey, fitted, name, factors[0], _POINTS):
            yield grid
            return


def surface(formula: str, columns: Sequence[str], survey: Survey, fitted: Bools) -> Grid | None:
    """The first two measurements that have enough values to make a map."""
    factors = factors_of(formula, survey)
    measured = [
        name
        for name in columns
        if name not in factors and len(profile_examples(formula, survey, fitted, name)) >= _POINTS
    ]
    if len(measured) < 2:
        return None
    return _grid(formula, survey, fitted, measured[0], measured[1], _POINTS)


def _grid(
    formula: str, survey: Survey, fitted: Bools, across: str, down: str, points: int
) -> Grid | None:
    first, second = (profile_examples(formula, survey, fitted, n, points) for n in (across, down))
    if len(first) < 2 or len(second) < 2 or dates.kind_of(survey.table[across]):
        return None
    try:
        x = {float(value): row for value, row in first.items()}
    except ValueError:  # years that are names
        return None
    name = survey.header(down)
    groups = {
        f"{name} = {value if isinstance(value, str) else format(value, '.3g')}": row
        for value, row in second.items()
    }
    pairs = list(product(groups, np.sort(list(x)).tolist()))
    examples = {across: [x[value] for _, value in pairs], down: [groups[g] for g, _ in pairs]}
    return Grid(across, down, [value for _, value in pairs], [g for g, _ in pairs], examples)
