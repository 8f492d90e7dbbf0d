"""The short table that ends a run."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import polars as pl
from rich.console import Console

from simbench.inference.diagnostics import MAX_PARETO_K
from simbench.report.terminal import print_table, with_error
from simbench.run.results import Results
from simbench.scoring.pooling import MODEL

_MOST_ROWS = 60
_MOST_REASONS = 5


def print_run(out: Console, results: Results) -> None:
    study, summary, fits = results.manifest["study"], results.summary, results.fits
    scored = summary.filter(metric="bias")["quantity"].unique(maintain_order=True).to_list()
    quantities = [quantity for quantity in study["headline"] if quantity in scored]
    quantities = quantities or [quantity for quantity in scored if "[" not in quantity]
    measures = {
        (row["cell"], row["estimator"], row["quantity"], row["metric"]): (row["value"], row["mcse"])
        for table in (summary, results.comparisons.filter(metric="delta_elpd"))
        for row in table.filter(pl.col("quantity").is_in([*quantities, MODEL])).iter_rows(
            named=True
        )
    }
    failed = Counter(fits.filter(status="failed").select("cell", "estimator").iter_rows())

    def rows(quantity: str) -> Iterator[list[str]]:
        for pairing in study["pairings"][:_MOST_ROWS]:
            cell, label = pairing["cell"], pairing["estimator"]
            bias, mape, coverage, elpd = (
                measures.get((cell, label, *key), (None, None))
                for key in (
                    (quantity, "mpe"),
                    (quantity, "mape"),
                    (quantity, "coverage_95"),
                    (MODEL, "delta_elpd"),
                )
            )
            yield [
                cell,
                label,
                with_error(*bias, 1, sign="+"),
                with_error(*mape, 1),
                with_error(*coverage, 3),
                "baseline" if label == study["baseline"] else with_error(*elpd, 1, sign="+"),
                str(failed[cell, label]),
            ]

    out.print(": ".join(filter(None, [study["name"], study["description"]])), style="bold")
    for quantity in quantities or ["No quantity was scored"]:
        out.print(f"\n{quantity}: mean of {study['replicates']} replicates ± Monte Carlo error")
        headers = ["cell", "estimator", "bias %", "MAPE %", "95% cover", "ΔELPD", "failed"]
        print_table(out, headers, rows(quantity), text_columns=2)
    if (more := len(study["pairings"]) - _MOST_ROWS) > 0:
        out.print(f"... and {more} more rows, in summary.parquet.")
    out.print("\nBias and MAPE are the median percent error and median absolute percent error.")
    for method in results.comparisons["method"].drop_nulls().unique():
        name = {"held_out": "held-out", "psis_loo": "PSIS-LOO"}[method]
        out.print(
            f"ΔELPD is {name} log density less that of {study['baseline']}; higher is better."
        )
    for line in _troubles(fits):
        out.print(line, style="yellow")
    out.print(f"Results: {results.path}")


def _troubles(fits: pl.DataFrame) -> Iterator[str]:
    def tally(status: str) -> Counter[tuple[Any, ...]]:
        own = fits.filter(status=status).select("estimator", "message").fill_null("")
        last_lines = ((label, text.strip().rpartition("\n")[2]) for label, text in own.iter_rows())
        return Counter(last_lines)

    for status in ("failed", "skipped"):
        reasons = tally(status)
        for (label, reason), times in reasons.most_common(_MOST_REASONS):
            yield f"{times} {status} for {label}: {reason}"
        if reasons:
            yield f"{reasons.total()} fits {status} in all; fits.parquet has each one's message."
    if unconverged := tally("unconverged").total():
        yield f"{unconverged} fits did not converge. They are scored, and marked in fits.parquet."
    if flagged := fits["flagged"].sum():
        yield f"{flagged} fits carry a warning. They are scored, and flagged in fits.parquet."
    if unreliable := (fits["pareto_k"] > MAX_PARETO_K).sum():
        yield f"{unreliable} fits have a Pareto k above {MAX_PARETO_K}, so ELPD is unreliable."
