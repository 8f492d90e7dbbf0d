"""The short table that ends a run."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import polars as pl
from rich.console import Console

from simbench.inference.diagnostics import MAX_PARETO_K
from simbench.report.run_view import ELPD, RunView
from simbench.report.terminal import print_table, with_error
from simbench.run.folder import REPORT

_MOST_ROWS = 60
_MOST_REASONS = 5


def print_run(out: Console, run: RunView) -> None:
    study = run.study
    out.print(": ".join(filter(None, [study["name"], study["description"]])), style="bold")
    for quantity in run.quantities or ["No quantity was scored"]:
        out.print(f"\n{quantity}: mean of {run.replicates} ± Monte Carlo error")
        headers, rows = headline_table(run, quantity)
        print_table(out, headers, rows[:_MOST_ROWS], text_columns=2)
    if (more := len(study["pairings"]) - _MOST_ROWS) > 0:
        out.print(f"... and {more} more rows, in the report and in summary.parquet.")
    out.print()
    for line in explanations(run):
        out.print(line)
    for line in troubles(run):
        out.print(line, style="yellow")
    out.print(f"Report: {run.tables.path / REPORT}\nResults: {run.tables.path}")


def headline_table(run: RunView, quantity: str) -> tuple[list[str], list[list[str]]]:
    columns = {
        "cell": run.pairings["cell"].to_list(),
        "estimator": run.pairings["estimator"].to_list(),
    }
    for measure in run.measures(quantity):
        found = run.measured(quantity, measure).select("estimator", "value", "mcse", "noise")
        sign = "+" if measure.ideal == 0 else ""
        columns[measure.header] = [
            "baseline"
            if measure is ELPD and label == run.study["baseline"]
            else "~ " * noise + with_error(value, mcse, measure.decimals, sign=sign)
            for label, value, mcse, noise in found.iter_rows()
        ]
    columns["failed"] = list(map(str, run.pairings["failed"]))
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def explanations(run: RunView) -> Iterator[str]:
    baseline = run.study["baseline"]
    yield "Bias % and MAPE are the median percent error and median absolute percent error."
    if len(run.estimators) > 1:
        yield f"~ marks a difference from {baseline} that is within Monte Carlo noise."
    for method in run.comparisons["method"].drop_nulls().unique(maintain_order=True):
        name = {"held_out": "held-out", "psis_loo": "PSIS-LOO"}[method]
        yield f"ΔELPD is {name} log density less that of {baseline}; higher is better."


def fit_troubles(fits: pl.DataFrame) -> Iterator[str]:
    def tally(status: str) -> Counter[tuple[Any, ...]]:
        own = fits.filter(status=status).select("estimator", "message").fill_null("")
        return Counter(
            (label, text.strip().rpartition("\n")[2][:300]) for label, text in own.rows()
        )

    for status in ("failed", "skipped"):
        reasons = tally(status)
        for (label, reason), times in reasons.most_common(_MOST_REASONS):
            yield f"{times} {status} for {label}: {reason}"
        if reasons:
            yield f"{reasons.total()} {status} in all; fits.parquet has each one's message."
    if unconverged := tally("unconverged").total():
        yield f"{unconverged} of the fits did not converge. All are scored; see fits.parquet."
    if flagged := fits["flagged"].sum():
        yield f"{flagged} of the fits gave a warning. All are scored; see fits.parquet."


def troubles(run: RunView) -> Iterator[str]:
    yield from fit_troubles(run.fits)
    if unreliable := (run.fits["pareto_k"] > MAX_PARETO_K).sum():
        yield f"ELPD is unreliable: Pareto k is above {MAX_PARETO_K} in {unreliable} of the fits."
    if (goal := run.study.get("precision")) and goal["unmet"]:
        more = ", ..." if len(goal["unmet"]) > _MOST_REASONS else ""
        cells = ", ".join(goal["unmet"][:_MOST_REASONS]) + more
        yield f"The Monte Carlo error is still above {goal['mcse']:g} in {cells}. Raise max."
