"""A run's tables, arranged for showing: which quantities lead, and their headline measures."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import polars as pl

from simbench.run.results import RunTables
from simbench.scoring.pooling import MODEL

Z = 1.96
_MOST_QUANTITIES = 3


class Measure(NamedTuple):
    metric: str
    header: str
    words: str
    ideal: float | None
    decimals: int


BIAS = Measure("mpe", "bias %", "Bias: median error (%)", 0, 1)
ERROR = Measure("mape", "MAPE %", "Median absolute error (%)", None, 1)
COVERAGE = Measure("coverage_95", "95% cover", "Coverage of 95% intervals (share)", 0.95, 3)
ELPD = Measure("delta_elpd", "ΔELPD", "ΔELPD from the baseline (log density)", 0, 1)
_WITHOUT_PERCENTS = (
    Measure("bias", "bias", "Bias (units of the quantity)", 0, 3),
    Measure("rmse", "RMSE", "Root mean squared error (units of the quantity)", None, 3),
)


@dataclass(frozen=True)
class RunView:
    tables: RunTables

    @property
    def study(self) -> dict[str, Any]:
        return dict(self.tables.manifest["study"])

    @cached_property
    def summary(self) -> pl.DataFrame:
        return self.tables.summary

    @cached_property
    def comparisons(self) -> pl.DataFrame:
        return self.tables.comparisons

    @cached_property
    def fits(self) -> pl.DataFrame:
        return self.tables.fits

    @property
    def cells(self) -> list[str]:
        return list(self.study["cells"])

    @property
    def estimators(self) -> list[str]:
        """The baseline first."""
        labels = (pairing["estimator"] for pairing in self.study["pairings"])
        return list(dict.fromkeys([self.study["baseline"], *labels]))

    @cached_property
    def quantities(self) -> list[str]:
        """The headline quantities, and for any estimator without them one that it has."""
        scored = self.summary.filter(~pl.col("quantity").str.ends_with("]"), metric="bias")
        known = scored["quantity"].unique(maintain_order=True).to_list()
        chosen = [quantity for quantity in self.study["headline"] if quantity in known]
        chosen = chosen or known[:_MOST_QUANTITIES]
        for _, own in scored.group_by("estimator", maintain_order=True):
            if not own["quantity"].is_in(chosen).any():
                chosen.append(own["quantity"][0])
        return chosen

    @cached_property
    def pairings(self) -> pl.DataFrame:
        """Each estimator in each cell, in the study's order, with its cost and its troubles."""
        counts = {
            status: (pl.col("status") == status).sum()
            for status in ("failed", "unconverged", "skipped")
        }
        totals = self.fits.group_by("cell", "estimator").agg(seconds=pl.median("seconds"), **counts)
        order = pl.DataFrame(
            [{k: row[k] for k in ("cell", "estimator")} for row in self.study["pairings"]]
        )
        return order.join(totals, ["cell", "estimator"], "left", maintain_order="left")

    def measures(self, quantity: str) -> list[Measure]:
        """Percent errors, unless the truth is zero."""
        has_percents = len(self.summary.filter(quantity=quantity, metric=BIAS.metric))
        return [*((BIAS, ERROR) if has_percents else _WITHOUT_PERCENTS), COVERAGE, ELPD]

    def measured(self, quantity: str, measure: Measure) -> pl.DataFrame:
        """A row for each pairing. `noise` marks a difference that may be chance."""
        keys = {"quantity": MODEL if measure is ELPD else quantity, "metric": measure.metric}
        differences = self.comparisons.filter(**keys)
        values = differences if measure is ELPD else self.summary.filter(**keys)
        noise = (pl.col("value").abs() <= Z * pl.col("mcse")).fill_null(True)
        return (
            self.pairings.select("cell", "estimator")
            .join(values, ["cell", "estimator"], "left", maintain_order="left")
            .join(
                differences.select("cell", "estimator", noise=noise),
                ["cell", "estimator"],
                "left",
                maintain_order="left",
            )
            .with_columns(pl.col("noise").fill_null(False))
        )

    @property
    def replicates(self) -> str:
        counts = self.study["replicates_by_cell"].values()
        span = f"{min(counts):,} to " * (min(counts) < max(counts))
        return f"{span}{max(counts):,} replicate{'s' * (max(counts) > 1)}"
