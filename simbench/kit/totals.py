"""From draws at single sites to estimates and totals. A total is summed within each draw."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from simbench.arrays import Bools, Floats, Ints
from simbench.estimates import Estimate
from simbench.inference.rows import evenly
from simbench.surveys.survey import Survey


def group_totals(sites: Survey, column: str, draws: Floats) -> Estimate:
    """The total for each level of a column, from draws shaped (draws, sites)."""
    levels, level = levels_in_order(sites, column)
    order = np.argsort(level, kind="stable")
    starts = np.searchsorted(level[order], np.arange(len(levels)))
    return Estimate.from_draws(
        np.add.reduceat(draws[:, order].astype(float), starts, axis=1), levels
    )


def levels_in_order(rows: Survey, column: str) -> tuple[list[str], Ints]:
    """A column's levels as they were typed, and which each row has."""
    table = pl.DataFrame({"label": rows.labels(column), "value": rows.table[column]})
    levels = table.unique("label").sort("value", "label")["label"].to_list()
    return levels, table["label"].cast(pl.Enum(levels)).to_physical().to_numpy().astype(np.int64)


def centred_on(estimate: Estimate, point: ArrayLike) -> Estimate:
    """An estimate from draws, with the value at the maximum likelihood in place of their median."""
    intervals = {
        level: (np.minimum(low, point), np.maximum(high, point))
        for level, (low, high) in estimate.intervals.items()
    }
    return replace(estimate, estimate=point, mean=None, intervals=intervals)


def joined(parts: Sequence[Estimate]) -> Estimate:
    """Estimates for different rows of a survey as one, in order of row."""
    order = np.argsort(np.concatenate([np.asarray(part.units) for part in parts]), kind="stable")

    def together(values: Sequence[Any]) -> Any:
        if any(each is None for each in values):
            return None
        return np.concatenate(values, axis=-1)[..., order]

    draws = None
    if all(part.draws is not None for part in parts):
        each = [np.asarray(part.draws) for part in parts]
        draws = together([values[evenly(len(values), len(each[0]))] for values in each])
    fields = ([getattr(part, n) for part in parts] for n in ("estimate", "units", "mean", "sd"))
    intervals = {
        level: tuple(together([part.intervals[level][end] for part in parts]) for end in (0, 1))
        for level in parts[0].intervals
    }
    estimate, units, mean, sd = map(together, fields)
    return Estimate(estimate, units, mean, sd, intervals, draws)


def summed(estimate: Estimate, wanted: Bools | slice = slice(None)) -> Estimate:
    """The total of independent estimates that have intervals but no draws (Zou and Donner 2008)."""
    values = np.asarray(estimate.estimate, dtype=float)[wanted]

    def reach(ends: ArrayLike) -> float:
        return float(np.sqrt(np.nansum((np.asarray(ends)[wanted] - values) ** 2)))

    intervals = {
        level: (values.sum() - reach(low), values.sum() + reach(high))
        for level, (low, high) in estimate.intervals.items()
    }
    return Estimate(values.sum(), intervals=intervals)


def summed_by(estimate: Estimate, sites: Survey, column: str) -> Estimate:
    """`summed` for each level of a column. The estimate's units are the rows of `sites`."""
    levels, level = levels_in_order(sites, column)
    order = np.argsort(sites.rows)
    level = level[order[np.searchsorted(sites.rows[order], np.asarray(estimate.units))]]
    return Estimate.stack({name: summed(estimate, level == k) for k, name in enumerate(levels)})


def chosen(estimate: Estimate, wanted: Bools) -> Estimate:
    """Some of its units."""
    found = _changed(estimate, lambda values: np.asarray(values)[..., wanted])
    return replace(found, units=np.asarray(estimate.units)[wanted])


def rescaled(estimate: Estimate, times: float) -> Estimate:
    return _changed(estimate, lambda values: np.asarray(values, dtype=float) * times)


def _changed(estimate: Estimate, change: Callable[[ArrayLike], Any]) -> Estimate:
    fields = {name: getattr(estimate, name) for name in ("estimate", "mean", "sd", "draws")}
    return replace(
        estimate,
        **{name: change(values) for name, values in fields.items() if values is not None},
        intervals={n: (change(low), change(high)) for n, (low, high) in estimate.intervals.items()},
    )
