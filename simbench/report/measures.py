"""The measures that tables and charts show, and the words that say what each is."""

import math
from typing import NamedTuple

from simbench.report import words as say
from simbench.scoring.names import PERCENTS, is_share


class Measure(NamedTuple):
    """Without `decimals`, it is in the quantity's own units, and its precision decides."""

    metric: str
    header: str
    words: str
    ideal: float | None
    decimals: int | None
    is_share: bool = False
    meaning: str = ""

    @property
    def noun(self) -> str:
        """Its name in a sentence."""
        if self.is_typical_error:
            return "typical error"
        return _NOUNS.get(self.metric) or say.lower_first(say.without_unit(self.words)[0])

    @property
    def is_typical_error(self) -> bool:
        return self.words.startswith("Median absolute error")

    def say(self, value: float) -> str:
        """A value of it in a sentence."""
        if not math.isfinite(value):
            return "undefined" if math.isnan(value) else "infinite"
        sign = "+" if self.ideal == 0 and value > 0 and not self.is_share else ""
        if self.is_share:  # a share is never rounded to none or to all
            return f"{value:.1%}" if 0 < min(value, 1 - value) < 0.01 else f"{value:.0%}"
        if self.metric not in PERCENTS:
            return sign + say.number(value)
        return sign + (say.percent(value) if abs(value) < 1e9 else f"{value:.2g}%")


_NOUNS = {
    "type_s": "Type S error",
    "type_m": "Type M error",
    "rmse": "RMSE",
    "coverage_95": "coverage",
    "power": "power",
    "delta_elpd": "ΔELPD",
}
_OF_ONE_NUMBER = (
    "A percent error is 100 (estimate - truth) / truth. Its medians are over replicates, and the "
    "median of its size is the typical error. Bias % is its mean."
)
_OF_UNITS = (
    "Median error % and MAPE %, the typical error, are the median percent error and the median "
    "absolute percent error over the units of one replicate, averaged over replicates. Bias % is "
    "the mean percent error."
)
_IN_QUANTITY_UNITS = (
    "Bias is the mean of estimate - truth, MAE the mean of its size, and RMSE the root of its mean "
    "square. A truth of 0 has no percent error."
)


def _percent(metric: str, header: str, words: str, ideal: float | None, meaning: str) -> Measure:
    return Measure(metric, header, f"{words} (%)", ideal, 1, meaning=meaning)


MEDIANS = (
    _percent("median_pe", "median error %", "Median error", 0, _OF_ONE_NUMBER),
    _percent("median_ape", "median |error| %", "Median absolute error", None, _OF_ONE_NUMBER),
)
OVER_UNITS = (
    _percent("mpe", "median error %", "Median error over units", 0, _OF_UNITS),
    _percent("mape", "MAPE %", "Median absolute error over units", None, _OF_UNITS),
)
BIAS = _percent("relative_bias", "bias %", "Bias", 0, "")
ABSOLUTE = tuple(
    Measure(
        metric, header, f"{words} (units of the quantity)", ideal, None, meaning=_IN_QUANTITY_UNITS
    )
    for metric, header, words, ideal in (
        ("bias", "bias", "Bias", 0),
        ("rmse", "RMSE", "Root mean squared error", None),
        ("mae", "MAE", "Mean absolute error", None),
    )
)
ESTIMATE = Measure("estimate", "mean estimate", "Mean estimate", None, None)
ELPD = Measure("delta_elpd", "ΔELPD", "ΔELPD from the baseline (log density)", 0, 1)
POWER = Measure(
    "power",
    "95% excludes 0",
    "95% intervals that exclude 0 (share)",
    None,
    3,
    is_share=True,
    meaning="The share of 95% intervals that exclude 0 is the power or, at a truth of 0, the rate "
    "of false positives.",
)
_SIGNIFICANT = (
    "Among the significant estimates, Type S is the share with the wrong sign, and Type M is their "
    "mean size over the truth's (Gelman and Carlin 2014)."
)
TYPE_S_AND_M = (
    Measure("type_s", "Type S", "Type S error (share)", 0, 3, True, _SIGNIFICANT),
    Measure("type_m", "Type M", "Type M error (ratio)", 1, 2, meaning=_SIGNIFICANT),
)
_OTHERS = {
    "mse": "Mean squared error",
    "mean_ape": "Mean absolute error",
    "geometric_bias": "Geometric mean error",
    "empirical_se": "Empirical standard error",
    "cv": "Coefficient of variation",
    "se_error": "Error of the reported standard error",
    "width_95": "Width of 95% intervals",
    "interval_score_95": "Interval score",
    "effects_kept": "Share of true effects kept",
    "nulls_dropped": "Share of null effects dropped",
    "elpd": "ELPD",
}


def coverage(level: str) -> Measure:
    words = f"Coverage of {level}% intervals (share)"
    return Measure(f"coverage_{level}", f"{level}% cover", words, float(level) / 100, 3, True)


def rejection(alpha: str) -> Measure:
    words = f"Rejection rate at alpha {alpha} (share)"
    meaning = "A rejection rate is the share of p-values that are at most alpha."
    return Measure(f"rejection_{alpha}", f"rejects at {alpha}", words, None, 3, True, meaning)


def users(name: str, summary: str) -> Measure:
    return Measure(name, name, name, None, None, meaning=summary and f"{name}: {summary}")


def of_metric(metric: str, *, is_one_number: bool) -> Measure:
    """For any of simbench's own metrics. For one number, mpe and mape are means over replicates."""
    kind, _, level = metric.partition("_")
    if kind in ("coverage", "rejection"):
        return coverage(level) if kind == "coverage" else rejection(level)
    if is_one_number and metric in ("mpe", "mape"):
        same = of_metric("relative_bias" if metric == "mpe" else "mean_ape", is_one_number=True)
        return same._replace(metric=metric)
    for each in (*MEDIANS, *OVER_UNITS, BIAS, *ABSOLUTE, POWER, *TYPE_S_AND_M):
        if each.metric == metric:
            return each
    name, ideal = (
        _OTHERS.get(metric, metric),
        0 if metric in ("geometric_bias", "se_error") else None,
    )
    if metric in PERCENTS:
        return _percent(metric, f"{say.lower_first(name)} %", name, ideal, "")
    return Measure(
        metric,
        say.lower_first(name),
        name,
        ideal,
        3 if is_share(metric) else None,
        is_share(metric),
    )
