"""The measures that tables and charts show, and the words that say what each is."""

from typing import NamedTuple


class Measure(NamedTuple):
    """Without `decimals`, it is in the quantity's own units, and its precision decides."""

    metric: str
    header: str
    words: str
    ideal: float | None
    decimals: int | None
    is_share: bool = False
    meaning: str = ""


_OF_ONE_NUMBER = (
    "A percent error is 100 (estimate - truth) / truth. Its medians and mean are over replicates."
)
_OF_UNITS = (
    "Bias % and MAPE % are the median percent error and the median absolute percent error over the "
    "units of one replicate, averaged over replicates."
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
MEANS = (
    _percent("mpe", "mean error %", "Mean error", 0, _OF_ONE_NUMBER),
    _percent("mape", "mean |error| %", "Mean absolute error", None, _OF_ONE_NUMBER),
)
OVER_UNITS = (
    _percent("mpe", "bias %", "Bias: median error over units", 0, _OF_UNITS),
    _percent("mape", "MAPE %", "Median absolute error over units", None, _OF_UNITS),
)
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


def coverage(level: str) -> Measure:
    words = f"Coverage of {level}% intervals (share)"
    return Measure(f"coverage_{level}", f"{level}% cover", words, float(level) / 100, 3, True)


def rejection(alpha: str) -> Measure:
    words = f"Rejection rate at alpha {alpha} (share)"
    meaning = "A rejection rate is the share of p-values that are at most alpha."
    return Measure(f"rejection_{alpha}", f"rejects at {alpha}", words, None, 3, True, meaning)


def users(name: str, summary: str) -> Measure:
    return Measure(name, name, name, None, None, meaning=summary and f"{name}: {summary}")
