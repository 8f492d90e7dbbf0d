"""From the scores of replicates to summaries and paired comparisons, with Monte Carlo errors.

The replicate is the unit of every error, since the units within one are not independent. The
measures follow Morris, White and Crowther (2019).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from simbench.arrays import Floats

QUANTILES = {"q025": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q975": 0.975}
MODEL = "model"


def pool(metric: str, values: Floats) -> tuple[float, Floats]:
    """A metric over replicates, and each replicate's share in it to first order (delta method)."""
    if metric == "rmse":
        root = float(np.sqrt((values**2).mean()))
        return root, values**2 / (2 * root) if root else values
    if metric == "geometric_bias":
        logs = np.log1p(values / 100)
        return 100 * float(np.expm1(logs.mean())), 100 * np.exp(logs.mean()) * logs
    return float(values.mean()), values


def _sd(values: Floats) -> float | None:
    return float(values.std(ddof=1)) if len(values) > 1 else None


def measure(value: float, shares: Floats) -> dict[str, Any]:
    """A value with its Monte Carlo error."""
    sd = _sd(shares)
    if sd is not None and ((shares == 0) | (shares == 1)).all():
        sd = float(shares.std())  # the binomial error
    return {
        "value": value,
        "mcse": None if sd is None else sd / len(shares) ** 0.5,
        "n": len(shares),
    }


def _by_metric(scores: pl.DataFrame) -> Iterator[tuple[dict[str, str], pl.DataFrame]]:
    """In order of name. Each group keeps the order of `scores`, which is that of the replicates."""
    groups = scores.drop("replicate").partition_by(
        "quantity", "metric", as_dict=True, include_key=False
    )
    for quantity, metric in sorted(groups):
        yield {"quantity": quantity, "metric": metric}, groups[quantity, metric]


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def summarise(scores: pl.DataFrame) -> list[dict[str, Any]]:
    """One row for each quantity and metric in the scores of one estimator in one cell."""
    rows = []
    for key, group in _by_metric(scores):
        values = group["value"].to_numpy()
        quantiles = dict(zip(QUANTILES, np.quantile(values, [*QUANTILES.values()]), strict=True))
        rows.append(key | measure(*pool(key["metric"], values)) | {"sd": _sd(values)} | quantiles)
    return rows


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def compare(scores: pl.DataFrame, baseline: pl.DataFrame) -> list[dict[str, Any]]:
    """Estimator minus baseline, over the replicates in which both have a score."""
    paired = scores.filter(pl.col("quantity") != MODEL).join(
        baseline, on=["replicate", "quantity", "metric"], suffix="_baseline", maintain_order="left"
    )
    rows = []
    for key, group in _by_metric(paired):
        own, own_shares = pool(key["metric"], group["value"].to_numpy())
        base, base_shares = pool(key["metric"], group["value_baseline"].to_numpy())
        rows.append(key | measure(own - base, own_shares - base_shares))
    return rows
