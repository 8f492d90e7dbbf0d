"""The metrics of a fit, over a quantity's units. docs/results.md prints the formulas."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, repeat

import numpy as np
import polars as pl
from numpy.typing import NDArray

from simbench.arrays import Bools, Floats, Ints
from simbench.estimates import LEVELS
from simbench.scoring.availability import kind_needed
from simbench.scoring.matching import COLUMNS, Matched, further_intervals
from simbench.scoring.names import MOST_NAMED_UNITS

Score = tuple[str, str, float]
"""A quantity, a metric and its value."""
_Measured = tuple[Floats, Bools]
"""A value for each part, and whether the part has one."""


@dataclass(frozen=True)
class _Parts:
    """Sets of units that are each given one score: `of_unit` says which each unit is in."""

    of_unit: Ints
    count: int

    def mean(self, values: Floats | Bools, chosen: Bools) -> _Measured:
        part = self.of_unit[chosen]
        sizes = np.bincount(part, minlength=self.count)
        return np.bincount(part, values[chosen], self.count) / sizes, sizes > 0

    def median(self, values: Floats, chosen: Bools) -> _Measured:
        part, values = self.of_unit[chosen], values[chosen]
        ordered = np.append(values[np.lexsort((values, part))], np.nan)
        sizes = np.bincount(part, minlength=self.count)
        ends = sizes.cumsum()
        middle = ordered[ends - sizes // 2 - 1] / 2 + ordered[ends - (sizes + 1) // 2] / 2
        return np.where(np.isnan(ordered[ends - 1]), np.nan, middle), sizes > 0


@np.errstate(all="ignore")  # infinite estimates score as such
def score(quantities: Sequence[Matched]) -> list[list[Score]]:
    """The scores of each quantity. Named units are also scored singly, as `beta[x1]`.

    The quantities of many fits are best given together, since each metric is then one pass.
    """
    further = sorted({name for each in quantities for name in each.further})
    parts = [(i, *part) for i, each in enumerate(quantities) for part in _parts_of(each, further)]
    scores: list[list[Score]] = [[] for _ in quantities]
    if not parts:
        return scores
    owners, names, tables = zip(*parts, strict=True)
    of_unit = np.repeat(np.arange(len(parts)), [table.shape[1] for table in tables])
    kinds = np.array([quantities[i].kind for i in owners])[of_unit]
    columns = dict(zip((*COLUMNS, *further), np.concatenate(tables, axis=1), strict=True))
    metrics = dict(_metrics(_Parts(of_unit, len(parts)), columns, kinds))
    values, given = (np.array(each).T for each in zip(*metrics.values(), strict=True))
    for owner, name, row, kept in zip(owners, names, values.tolist(), given.tolist(), strict=True):
        scores[owner] += compress(zip(repeat(name), metrics, row), kept)
    return scores


@np.errstate(all="ignore")
def score_of_units(estimates: pl.DataFrame, wanted: Sequence[str]) -> pl.DataFrame:
    """Some scores for each replicate, from any of the rows of one quantity's estimates."""
    replicates, of_unit = np.unique(estimates["replicate"].to_numpy(), return_inverse=True)
    columns = {each.name: each.to_numpy() for each in estimates.select(pl.col(pl.Float64))}
    kinds = np.full(len(estimates), kind_needed(wanted[0]) or "value")
    tables = [
        pl.DataFrame(schema={"replicate": pl.Int64, "value": pl.Float64, "metric": pl.String})
    ]
    for metric, (values, given) in _metrics(_Parts(of_unit, len(replicates)), columns, kinds):
        if metric in wanted:
            table = pl.DataFrame({"replicate": replicates[given], "value": values[given]})
            tables.append(table.with_columns(metric=pl.lit(metric)))
    return pl.concat(tables)


def _parts_of(matched: Matched, further: Sequence[str]) -> Iterator[tuple[str, Floats]]:
    table = matched.table
    if further:
        empty = np.full(len(matched.units), np.nan)
        table = np.vstack([table, *(matched.further.get(name, empty) for name in further)])
    has_whole = matched.named and None in matched.units  # then the others are its parts
    yield matched.quantity, table[:, [matched.units.index(None)]] if has_whole else table
    if matched.named and len(matched.units) <= MOST_NAMED_UNITS:
        for i, unit in enumerate(matched.units):
            if unit is not None:
                yield f"{matched.quantity}[{unit}]", table[:, i : i + 1]


def _metrics(
    parts: _Parts, columns: Mapping[str, Floats], kinds: NDArray[np.str_]
) -> Iterator[tuple[str, _Measured]]:
    estimate, truth = columns["estimate"], columns["truth"]
    has_truth, has_estimate = ~np.isnan(truth), ~np.isnan(estimate)
    known = has_truth & has_estimate
    yield "estimate", parts.mean(estimate, has_estimate)
    yield "bias", parts.mean(estimate - truth, known)
    yield "mae", parts.mean(np.abs(estimate - truth), known)
    mse, given = parts.mean((estimate - truth) ** 2, known)
    yield "mse", (mse, given)
    yield "rmse", (np.sqrt(mse), given)

    indicator, value = known & (kinds == "indicator"), known & (kinds != "indicator")
    yield "effects_kept", parts.mean(estimate >= 0.5, indicator & (truth != 0))
    yield "nulls_dropped", parts.mean(estimate < 0.5, indicator & (truth == 0))
    yield from _percent_errors(parts, estimate, truth, value & (truth != 0))
    yield from _intervals(parts, columns, has_truth & (kinds != "indicator"), kinds == "effect")
    yield from _significant_errors(parts, columns, known & (kinds == "effect") & (truth != 0))
    variance, _ = parts.mean(columns["sd"] ** 2, value)
    yield "model_variance", (variance, ~np.isnan(variance))


def _percent_errors(
    parts: _Parts, estimate: Floats, truth: Floats, chosen: Bools
) -> Iterator[tuple[str, _Measured]]:
    percent, ratio = 100 * (estimate - truth) / truth, estimate / truth
    yield "relative_bias", parts.mean(percent, chosen)
    yield "mpe", parts.median(percent, chosen)
    yield "mape", parts.median(np.abs(percent), chosen)
    yield "mean_ape", parts.mean(np.abs(percent), chosen)
    log_ratio, given = parts.mean(np.log(ratio), chosen & (ratio > 0))
    yield "geometric_bias", (100 * np.expm1(log_ratio), given)


def _significant_errors(
    parts: _Parts, columns: Mapping[str, Floats], chosen: Bools
) -> Iterator[tuple[str, _Measured]]:
    """Gelman and Carlin (2014). Without a 95% interval, a p-value says what is significant."""
    ratio, lower, upper = (
        columns["estimate"] / columns["truth"],
        columns["lower_95"],
        columns["upper_95"],
    )
    by_p_value = columns.get("p_value", np.ones(len(ratio))) <= 0.05
    is_significant = np.where(np.isnan(lower), by_p_value, (lower > 0) | (upper < 0))
    yield "type_s", parts.mean(ratio < 0, chosen & is_significant)
    yield "type_m", parts.mean(np.abs(ratio), chosen & is_significant)


def _intervals(
    parts: _Parts, columns: Mapping[str, Floats], chosen: Bools, is_effect: Bools
) -> Iterator[tuple[str, _Measured]]:
    truth = columns["truth"]
    for level in (*LEVELS, *further_intervals(columns)):
        lower, upper = columns[f"lower_{level}"], columns[f"upper_{level}"]
        given = chosen & ~(np.isnan(lower) | np.isnan(upper))
        yield f"coverage_{level}", parts.mean((lower <= truth) & (truth <= upper), given)
        if level == 95:
            miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
            yield "width_95", parts.mean(upper - lower, given)
            yield "interval_score_95", parts.mean(upper - lower + 2 / 0.05 * miss, given)
            yield "power", parts.mean((lower > 0) | (upper < 0), given & is_effect)
        elif level not in LEVELS:
            yield f"width_{level}", parts.mean(upper - lower, given)
            yield f"power_{level}", parts.mean((lower > 0) | (upper < 0), given & is_effect)
