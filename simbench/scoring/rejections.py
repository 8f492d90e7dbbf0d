"""How often a test rejects, from stored p-values. A new `alpha` needs no new fits."""

from collections.abc import Collection, Sequence

import polars as pl

from simbench.scoring.names import is_p_value, rejection_name
from simbench.scoring.spread import by_name


def rejection_scores(
    estimates: pl.DataFrame, scored: Collection[str], alphas: Sequence[float]
) -> list[pl.DataFrame]:
    """For each replicate, the share of a quantity's p-values that are at most each `alpha`."""
    tests = [name for name in scored if is_p_value(name)]
    if not tests and "p_value" not in estimates.columns:
        return []
    given = pl.col("p_value") if "p_value" in estimates.columns else pl.lit(None, pl.Float64)
    p = pl.when(pl.col("quantity").is_in(tests)).then("estimate").otherwise(given)
    rows = by_name(estimates.with_columns(p=p).drop_nulls("p"), scored)
    return [
        rows.group_by("replicate", "quantity", maintain_order=True)
        .agg(value=(pl.col("p") <= alpha).mean())
        .select("replicate", "quantity", pl.lit(rejection_name(alpha)).alias("metric"), "value")
        for alpha in alphas
    ]
