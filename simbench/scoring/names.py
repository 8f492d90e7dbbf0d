"""The names of the metrics, by kind."""

import re

from simbench.estimates import LEVELS

MOST_NAMED_UNITS = 30
METRICS = (
    *("estimate", "bias", "mae", "mse", "rmse", "relative_bias", "mpe", "mape", "mean_ape"),
    *("median_pe", "median_ape"),
    *("geometric_bias", *(f"coverage_{level}" for level in LEVELS), "width_95"),
    *("interval_score_95", "power", "model_variance", "effects_kept", "nulls_dropped"),
    *("empirical_se", "model_se", "se_error", "bias_eliminated_coverage_95", "relative_precision"),
    *("cv", "type_s", "type_m"),
    *("elpd", "elpd_best", "elpd_wins", "delta_elpd", "delta_elpd_z"),
)
# What a search needs to know of them.
SHARES = (
    *(metric for metric in METRICS if "coverage" in metric),
    *("power", "type_s", "effects_kept", "nulls_dropped", "elpd_best", "elpd_wins"),
)
SIZES = (
    *("mae", "mse", "rmse", "mape", "mean_ape", "median_ape", "width_95", "interval_score_95"),
    *("model_variance", "empirical_se", "model_se", "cv"),
)
PERCENTS = (
    *("relative_bias", "mpe", "mape", "mean_ape", "median_pe", "median_ape", "geometric_bias"),
    *("se_error", "relative_precision"),
)
BIASES = ("bias", "relative_bias", "mpe", "median_pe", "geometric_bias", "se_error")
OF_ONE_NUMBER = (
    *("median_pe", "median_ape", "empirical_se", "model_se", "se_error"),
    *("bias_eliminated_coverage_95", "relative_precision", "cv"),
)
OF_MODELS = tuple(metric for metric in METRICS if "elpd" in metric)
COMPARISONS = ("relative_precision", "elpd_wins", "delta_elpd", "delta_elpd_z")
MEDIANS = {"mpe": "median_pe", "mape": "median_ape"}
"""For one number: the score of a replicate, and the name of its median over replicates."""

_WITH_A_LEVEL = re.compile(r"(coverage|width|power|rejection)_\d[\d.e-]*")
_P_VALUE = re.compile(r"(.*[._ ])?p[._ -]?val(ues?)?([._ ].*)?", re.IGNORECASE)


def is_metric(name: str) -> bool:
    return name in METRICS or bool(_WITH_A_LEVEL.fullmatch(name))


def is_share(metric: str) -> bool:
    return metric in SHARES or (
        is_metric(metric) and metric.startswith(("coverage", "power", "rejection"))
    )


def is_size(metric: str) -> bool:
    """Whether it cannot be negative, and has no upper limit."""
    return metric in (*SIZES, "type_m") or (is_metric(metric) and metric.startswith("width"))


def rejection_name(alpha: float) -> str:
    return f"rejection_{alpha:g}"


def is_p_value(quantity: str) -> bool:
    """Such as `p_value` and `slope_pvalue`. A plain `p` is more often a chance of detection."""
    return bool(_P_VALUE.fullmatch(str(quantity)))
