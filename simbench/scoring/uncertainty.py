"""95% Monte Carlo intervals that suit each measure, and so stay within its range."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from scipy import special

from simbench.inference.intervals import wilson
from simbench.scoring.names import PERCENTS, is_metric, is_share, is_size

Z = float(special.ndtri(0.975))
FEWEST_FOR_A_SIGN = 6
"""With fewer replicates, all fall on one side of 0 by chance more often than 1 time in 20."""
ENDS = ("mc_lower", "mc_upper")


def with_interval(row: Mapping[str, Any]) -> dict[str, Any]:
    """A row of a summary, with the ends of its interval unless it has them already.

    The row may have the `least` and the `most` of its replicates' scores.
    """
    if ENDS[0] in row:
        return dict(row)
    return {**row, **dict(zip(ENDS, _interval(row), strict=True))}


def shown_error(metric: str, value: float | None, mcse: float | None, n: int) -> float | None:
    """A share of 0 or 1 has a binomial error of 0, but is not known exactly (Agresti and Coull)."""
    if is_share(metric) and mcse == 0 and value in (0, 1):
        return math.sqrt(2) / (n + 4)
    return mcse


@lru_cache(maxsize=1024)
def students_t(n: int) -> float:
    """The 97.5% point for a mean of n values."""
    return float(special.stdtrit(n - 1, 0.975))


def _interval(row: Mapping[str, Any]) -> tuple[float | None, float | None]:
    metric, value, mcse, n = row["metric"], row["value"], row["mcse"], row["n"]
    least, most = row.get("least", -math.inf), row.get("most", math.inf)
    if mcse is None or not math.isfinite(value + mcse):
        return None, None
    if is_share(metric) or (not is_metric(metric) and 0 <= least <= most <= 1):
        return _wilson(value, mcse, n)
    reach = students_t(n) * mcse
    has_one_sign = n >= FEWEST_FOR_A_SIGN and (least >= 0 or most <= 0)
    is_above_minus_100 = metric == "se_error" or (metric in PERCENTS and least > -100)
    if is_size(metric) or has_one_sign:
        low, high = _on_log_scale(value, reach, 0)
        return max(low, -100) if is_above_minus_100 else low, high
    if is_above_minus_100:
        return _on_log_scale(value, reach, -100)
    return value - reach, value + reach


def _on_log_scale(value: float, reach: float, limit: float) -> tuple[float, float]:
    """Symmetric in the log of the distance from a `limit` that the measure cannot cross."""
    if (distance := value - limit) == 0:
        return value, value
    factor = math.exp(min(reach / abs(distance), 100))
    low, high = sorted([limit + distance / factor, limit + distance * factor])
    return low, high


def _wilson(share: float, mcse: float, n: int) -> tuple[float, float]:
    """For means of shares, on the number of trials that would give the same error."""
    trials, point = float(n), Z
    if 0 < share < 1:
        if mcse == 0:
            return share, share
        trials = share * (1 - share) / mcse**2
        if not math.isclose(trials, n):
            point = students_t(n)
    low, high = wilson(share, point**2 / trials)
    return max(min(low, share), 0), min(max(high, share), 1)
