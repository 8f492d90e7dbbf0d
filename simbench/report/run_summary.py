"""The short table that ends a run."""

from collections.abc import Iterator

from rich.console import Console

from simbench.report import paired
from simbench.report.measures import ELPD, Measure
from simbench.report.run_conclusion import run_conclusion
from simbench.report.run_view import RunView
from simbench.report.terminal import decimals_for, print_table, with_error
from simbench.report.troubles import omissions, troubles
from simbench.store.folder import REPORT

_MOST_ROWS = 60


def print_run(out: Console, run: RunView) -> None:
    study = run.study
    out.print(": ".join(filter(None, [study["name"], study["description"]])), style="bold")
    out.print(f"\n{' '.join(run_conclusion(run))}")
    for line in troubles(run):
        out.print(line, style="yellow")
    for quantity in run.quantities or ["No quantity was scored"]:
        out.print(f"\n{run.quantity_title(quantity)}, over {run.replicates}, ± Monte Carlo error")
        headers, rows = headline_table(run, quantity)
        print_table(out, headers, rows[:_MOST_ROWS], text_columns=2)
        if rows := paired.paired_rows(run, quantity, _MOST_ROWS):
            out.print(f"\n{paired.not_comparable(quantity)}", style="yellow")
            print_table(out, paired.HEADERS, rows[:_MOST_ROWS], text_columns=paired.TEXT_COLUMNS)
            if len(rows) > _MOST_ROWS:
                out.print("... and more, in the report.")
    if (more := len(study["pairings"]) - _MOST_ROWS) > 0:
        out.print(f"... and {more} more rows, in the report.")
    out.print()
    for line in (*explanations(run, run.quantities), *omissions(run)):
        out.print(line)
    out.print(f"Report: {run.tables.path / REPORT}\nResults: {run.tables.path}")


def headline_table(run: RunView, quantity: str) -> tuple[list[str], list[list[str]]]:
    marked = {label: f"{label} *" for label in run.only_to_reproduce}
    headers = ["cell", "estimator"]
    columns = [run.titled(run.pairings)["cell"], run.pairings["estimator"].replace(marked)]
    figures = []
    for measure in run.measures(quantity):
        headers.append(measure.header)
        figures.append(list(_figures(run, quantity, measure)))
    rows = zip(*columns, *figures, map(str, run.pairings["failed"]), strict=True)
    return [*headers, "failed"], [list(row) for row in rows]


def _figures(run: RunView, quantity: str, measure: Measure) -> Iterator[str]:
    sign = "+" if measure.ideal == 0 else ""
    for row in run.measured(quantity, measure).iter_rows(named=True):
        if measure is ELPD and row["estimator"] == run.study["baseline"]:
            yield "baseline"
            continue
        decimals = measure.decimals or decimals_for(_scale(row["value"], row["mcse"]))
        text = with_error(row["value"], row["mcse"], decimals, sign=sign)
        if row["is_short"]:
            text += f" (n={row['n']:,})"
        yield f"~ {text}" if row["noise"] else text


def _scale(value: float | None, error: float | None) -> float | None:
    """An error that is only rounding does not set the number of digits."""
    return error if error and value is not None and error > 1e-6 * abs(value) else value


def explanations(run: RunView, quantities: list[str]) -> Iterator[str]:
    baseline = run.study["baseline"]
    shown = [(quantity, measure) for quantity in quantities for measure in run.measures(quantity)]
    yield from dict.fromkeys(measure.meaning for _, measure in shown if measure.meaning)
    if any(run.measured(*each)["is_short"].any() for each in shown):
        yield "n is the number of replicates behind a figure, where that is not all of them."
    if run.only_to_reproduce:
        yield f"* Kept only to reproduce a paper: {', '.join(run.only_to_reproduce)}."
    if len(run.estimators) > 1:
        yield f"~ marks a difference from {baseline}, on the same data, within Monte Carlo noise."
    for method in run.comparisons["method"].drop_nulls().unique(maintain_order=True):
        name = {"held_out": "held-out", "psis_loo": "PSIS-LOO"}[method]
        yield f"ΔELPD is {name} log density less that of {baseline}; higher is better."
