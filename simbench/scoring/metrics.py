"""The metrics of one fit, over a quantity's units. docs/results.md prints the formulas."""

from collections.abc import Iterator, Mapping

import numpy as np

from simbench.arrays import Bools, Floats
from simbench.estimates import LEVELS
from simbench.plugins.truth import TruthKind
from simbench.scoring.matching import Matched

MOST_NAMED_UNITS = 30
METRICS = (
    *("estimate", "bias", "mse", "rmse", "relative_bias", "mpe", "mape", "mean_ape"),
    *("geometric_bias", *(f"coverage_{level}" for level in LEVELS), "width_95"),
    *("interval_score_95", "power", "model_variance", "effects_kept", "nulls_dropped"),
    *("empirical_se", "model_se", "se_error", "bias_eliminated_coverage_95", "relative_precision"),
    *("elpd", "elpd_best", "elpd_wins", "delta_elpd", "delta_elpd_z"),
)
# What a search needs to know of them.
SHARES = (
    *(metric for metric in METRICS if "coverage" in metric),
    *("power", "effects_kept", "nulls_dropped", "elpd_best", "elpd_wins"),
)
SIZES = (
    *("mse", "rmse", "mape", "mean_ape", "width_95", "interval_score_95"),
    *("model_variance", "empirical_se", "model_se"),
)
BIASES = ("bias", "relative_bias", "mpe", "geometric_bias", "se_error")
OF_ONE_NUMBER = (
    *("empirical_se", "model_se", "se_error"),
    *("bias_eliminated_coverage_95", "relative_precision"),
)
OF_MODELS = tuple(metric for metric in METRICS if "elpd" in metric)
COMPARISONS = ("relative_precision", "elpd_wins", "delta_elpd", "delta_elpd_z")


def score(matched: Matched) -> Iterator[tuple[str, str, float]]:
    """Yield (quantity, metric, value). Named units are also scored singly, as `beta[x1]`."""
    parts = {matched.quantity: matched.columns}
    if matched.named and len(matched.units) <= MOST_NAMED_UNITS:
        for i, unit in enumerate(matched.units):
            own = {name: values[i : i + 1] for name, values in matched.columns.items()}
            parts[f"{matched.quantity}[{unit}]"] = own
    scores: list[tuple[str, float]] = []
    for quantity, columns in parts.items():
        if not scores or len(matched.units) > 1:  # a lone unit scores as the whole does
            with np.errstate(invalid="ignore", over="ignore"):  # infinite estimates score as such
                scores = list(_metrics(columns, matched.kind))
        for metric, value in scores:
            yield quantity, metric, float(value)


def _metrics(columns: Mapping[str, Floats], kind: TruthKind) -> Iterator[tuple[str, float]]:
    if len(columns["estimate"]) == 0:
        return
    yield "estimate", _mean(columns["estimate"])
    known = ~np.isnan(columns["truth"])
    if not known.any():
        return
    if not known.all():
        columns = {name: values[known] for name, values in columns.items()}
    estimate, truth = columns["estimate"], columns["truth"]
    yield "bias", _mean(estimate - truth)
    yield "mse", (mse := _mean((estimate - truth) ** 2))
    yield "rmse", np.sqrt(mse)
    if kind == "indicator":
        yield from _selection(estimate, truth)
    else:
        yield from _percent_errors(estimate[truth != 0], truth[truth != 0])
        yield from _intervals(columns, kind)
        if not np.isnan(variance := _mean(columns["sd"] ** 2)):
            yield "model_variance", variance


def _selection(probability: Floats, truth: Floats) -> Iterator[tuple[str, float]]:
    if (truth != 0).any():
        yield "effects_kept", (probability[truth != 0] >= 0.5).mean()
    if (truth == 0).any():
        yield "nulls_dropped", (probability[truth == 0] < 0.5).mean()


def _percent_errors(estimate: Floats, truth: Floats) -> Iterator[tuple[str, float]]:
    if len(truth) == 0:
        return
    percent = 100 * (estimate - truth) / truth
    yield "relative_bias", _mean(percent)
    yield "mpe", _median(percent)
    yield "mape", _median(np.abs(percent))
    yield "mean_ape", _mean(np.abs(percent))
    ratio = estimate / truth
    if (ratio > 0).any():
        yield "geometric_bias", 100 * np.expm1(_mean(np.log(ratio[ratio > 0])))


def _mean(values: Floats | Bools) -> float:
    return float(values[0] if len(values) == 1 else values.mean())


def _median(values: Floats) -> float:
    return float(values[0] if len(values) == 1 else np.median(values))  # NumPy's is slow to start


def _intervals(columns: Mapping[str, Floats], kind: TruthKind) -> Iterator[tuple[str, float]]:
    for level in LEVELS:
        lower, upper = columns[f"lower_{level}"], columns[f"upper_{level}"]
        given = ~(np.isnan(lower) | np.isnan(upper))
        if not given.any():
            continue
        lower, upper, truth = lower[given], upper[given], columns["truth"][given]
        yield f"coverage_{level}", _mean((lower <= truth) & (truth <= upper))
        if level == 95:
            miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
            yield "width_95", _mean(upper - lower)
            yield "interval_score_95", _mean(upper - lower + 2 / 0.05 * miss)
            if kind == "effect":
                yield "power", _mean((lower > 0) | (upper < 0))
