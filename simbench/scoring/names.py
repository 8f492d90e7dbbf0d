"""The names of the metrics, by kind."""

from simbench.estimates import LEVELS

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
