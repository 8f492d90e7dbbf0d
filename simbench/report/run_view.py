"""A run's tables, arranged for showing: which quantities lead, and their headline measures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from simbench.estimates import LEVELS
from simbench.report import measures, words
from simbench.report.measures import ELPD, Measure
from simbench.scoring.pooling import MODEL, QUANTILES
from simbench.store.results import RunTables

Z = 1.96
_MOST_QUANTITIES = 3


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

    @property
    def only_to_reproduce(self) -> list[str]:
        """The estimators that the study keeps only to reproduce a paper."""
        return list(self.study.get("only_to_reproduce", ()))

    def cell_words(self, cell: str) -> str:
        """From the study's labels for a named cell and for the keys of its grid."""
        labels = self.study.get("labels", {})
        place = self.study.get("grid", {}).get(cell)
        if not labels or cell in labels or not place:
            return str(labels.get(cell, cell))
        parts = [labels.get(place["cell"], place["cell"])]
        for key, value in place["point"].items():
            label = labels.get(key, f"{key} =")
            parts.append(label.replace("{}", str(value)) if "{}" in label else f"{label} {value}")
        return ", ".join(filter(None, parts))

    @cached_property
    def cell_titles(self) -> dict[str, str]:
        """Each cell in words, with its short name beside them unless that is long."""
        said = {cell: self.cell_words(cell) for cell in self.cells}
        is_clear = len(set(said.values())) == len(said)
        return {
            cell: text if text == cell or (is_clear and "=" in cell) else f"{text} ({cell})"
            for cell, text in said.items()
        }

    def titled(self, table: pl.DataFrame) -> pl.DataFrame:
        """The table with its cells' titles in place of their names."""
        return table.with_columns(pl.col("cell").replace(self.cell_titles))

    def quantity_title(self, quantity: str) -> str:
        said = words.meaning(quantity, self.study.get("quantities", {}))
        return f"{said[0].upper()}{said[1:]}: {quantity}" if said else quantity

    @cached_property
    def _whole_quantities(self) -> pl.DataFrame:
        """The summary without units that are scored singly, as `beta[x1]` beside `beta`."""
        names = self.summary["quantity"].unique().to_list()
        parent = pl.col("quantity").str.extract(r"^(.*?)\[.*\]$")
        return self.summary.filter(~parent.is_in(names).fill_null(False))

    @cached_property
    def scored(self) -> list[str]:
        """The quantities that have a truth."""
        return _quantities(self._whole_quantities.filter(metric="bias"))

    @cached_property
    def _tests(self) -> list[str]:
        """Those that have p-values, or that are themselves a verdict of 0 or 1."""
        is_verdict = pl.all_horizontal(pl.col(*QUANTILES).is_in([0.0, 1.0]))
        means = self._whole_quantities.filter(
            ~pl.col("quantity").is_in(self.scored), metric="estimate"
        )
        verdicts = means.filter((is_verdict.all() & (pl.col("sd") > 0).any()).over("quantity"))
        rates = self._whole_quantities.filter(pl.col("metric").str.starts_with("rejection_"))
        return [*_quantities(rates), *_quantities(verdicts)]

    @cached_property
    def unscored(self) -> dict[str, list[str]]:
        """By estimator, the quantities that match no truth, other than tests."""
        judged = self._whole_quantities.filter(metric="bias").select("estimator", "quantity")
        rest = self._whole_quantities.filter(
            ~pl.col("quantity").is_in(self._tests), metric="estimate"
        )
        rest = rest.join(judged, ["estimator", "quantity"], "anti", maintain_order="left")
        groups = rest.group_by("estimator", maintain_order=True)
        return {str(label): _quantities(rows) for (label,), rows in groups}

    @cached_property
    def quantities(self) -> list[str]:
        """The headline quantities, for any estimator without them one that it has, and tests."""
        chosen = [quantity for quantity in self.study["headline"] if quantity in self.scored]
        chosen = chosen or self.scored[:_MOST_QUANTITIES]
        for _, rows in self._whole_quantities.filter(metric="bias").group_by(
            "estimator", maintain_order=True
        ):
            if not rows["quantity"].is_in(chosen).any():
                chosen.append(rows["quantity"][0])
        return chosen + [name for name in self._tests if name not in chosen][:_MOST_QUANTITIES]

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

    def accuracy(self, quantity: str) -> list[Measure]:
        """A measure of bias, one of error, and any others. Percentages lead, where they exist."""
        rows = self.summary.filter(quantity=quantity)
        counts = dict(rows.group_by("metric").agg(pl.sum("n")).rows())
        if "mpe" not in counts:
            return list(measures.ABSOLUTE) if "bias" in counts else []
        lacks_percents = counts["mpe"] < counts["bias"]
        if counts.get("median_pe") == counts["mpe"]:
            return [
                *measures.MEDIANS,
                *(measures.ABSOLUTE if lacks_percents else measures.MEANS[:1]),
            ]
        # Results of the first release have no medians over replicates.
        is_one_number = counts.get("empirical_se") == counts["bias"]
        percents = measures.MEANS if is_one_number else measures.OVER_UNITS
        return [*percents, *(measures.ABSOLUTE if lacks_percents else ())]

    def complete_accuracy(self, quantity: str) -> Sequence[Measure]:
        """Measures of bias and of error that every cell has: not percentages, if a truth is 0."""
        accuracy = self.accuracy(quantity)
        return measures.ABSOLUTE if measures.ABSOLUTE[0] in accuracy else accuracy

    def coverages(self, quantity: str) -> list[Measure]:
        """95%, the levels that were asked for, and one for any estimator that has none of those."""
        rows = self.summary.filter(pl.col("metric").str.starts_with("coverage_"), quantity=quantity)
        rows = rows.with_columns(level=pl.col("metric").str.strip_prefix("coverage_"))
        asked = (95, *self.study.get("levels", ()))
        levels = {n for n in rows["level"] if float(n) in asked or float(n) not in LEVELS}
        for _, given in rows.group_by("estimator", maintain_order=True):
            if not levels & set(given["level"]):
                levels.add(max(given["level"], key=float))
        return [measures.coverage(level) for level in sorted(levels, key=float)]

    def measures(self, quantity: str) -> list[Measure]:
        """Those that any estimator has a value for."""
        metrics = set(self.summary.filter(quantity=quantity)["metric"])
        alphas = [n.removeprefix("rejection_") for n in metrics if n.startswith("rejection_")]
        users = self.study.get("metrics", {})
        wanted = [
            *self.accuracy(quantity),
            *self.coverages(quantity),
            measures.POWER,
            *map(measures.rejection, sorted(alphas, key=float, reverse=True)),
            *(measures.users(name, summary) for name, summary in users.items()),
        ]
        if quantity not in self.scored and not alphas:
            wanted.insert(0, measures.ESTIMATE)
        has_elpd = quantity in self.scored and ELPD.metric in self.comparisons["metric"]
        return [each for each in wanted if each.metric in metrics] + ([ELPD] if has_elpd else [])

    def measured(self, quantity: str, measure: Measure) -> pl.DataFrame:
        """A row for each pairing. `noise` marks a difference that may be chance.

        A figure `is_short` if it rests on fewer than all of its cell's replicates.
        """
        keys = {"quantity": MODEL if measure is ELPD else quantity, "metric": measure.metric}
        differences = self.comparisons.filter(**keys)
        values = differences if measure is ELPD else self.summary.filter(**keys)
        value, error = pl.col("value"), pl.col("mcse")
        is_small = error.is_null() | (error.is_finite() & (value.abs() <= Z * error))
        noise = value.is_finite() & is_small
        replicates = pl.col("cell").replace_strict(self.study["replicates_by_cell"])
        return (
            self.pairings.select("cell", "estimator")
            .join(values, ["cell", "estimator"], "left", maintain_order="left")
            .join(
                differences.select("cell", "estimator", noise=noise),
                ["cell", "estimator"],
                "left",
                maintain_order="left",
            )
            .with_columns(
                pl.col("noise").fill_null(False),
                is_short=(pl.col("n") < replicates).fill_null(False),
            )
        )

    @property
    def replicates(self) -> str:
        counts = self.study["replicates_by_cell"].values()
        span = f"{min(counts):,} to " if min(counts) < max(counts) else ""
        noun = "replicates" if max(counts) > 1 else "replicate"
        return f"{span}{max(counts):,} {noun}"


def _quantities(rows: pl.DataFrame) -> list[str]:
    return rows["quantity"].unique(maintain_order=True).to_list()
