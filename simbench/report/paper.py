"""A study's table of results and its methods, as they would go into a paper."""

import math
from collections.abc import Collection, Iterator
from pathlib import Path

from simbench.report import documents
from simbench.report.measures import ELPD, Measure
from simbench.report.methods import methods
from simbench.report.page import Table
from simbench.report.plugin_settings import settings_tables
from simbench.report.reservations import rule_in_words
from simbench.report.run_summary import explanations
from simbench.report.run_view import RunView
from simbench.report.verdict_tables import standings_in_words
from simbench.scoring.uncertainty import shown_error

_TROUBLES = {"failed": "Failed", "skipped": "Skipped", "unconverged": "Unconverged"}
_LARGEST, _MOST_DECIMALS = 1e7, 6  # beyond which a number is written with an exponent


def export_paper(run: RunView, folder: Path, formats: Collection[str]) -> Iterator[Path]:
    tables = [results_table(run, quantity) for quantity in run.quantities]
    (folder / "tables").mkdir(exist_ok=True)
    for name in formats:
        (path := folder / "tables" / f"results.{name}").write_bytes(documents.WRITERS[name](tables))
        yield path
    sections = [f"# Methods of the simulation study {run.study['name']}"]
    for heading, paragraphs in methods(run).items():
        sections += [f"## {heading}", *paragraphs]
    for table in settings_tables(run):
        sections += [f"## {table.heading}", documents.markdown_grid(table), table.caption]
    (path := folder / "methods.md").write_text(
        "\n\n".join(filter(None, sections)) + "\n", encoding="utf-8"
    )
    yield path


def results_table(run: RunView, quantity: str) -> Table:
    """A row for each estimator in each cell. The factors are columns, and failures are counted."""
    rows = run.pairings.join(run.settings, "cell", maintain_order="left", suffix=" ")
    labels, columns = run.study.get("labels", {}), list[tuple[str, list[str]]]()
    for name, levels in zip(run.settings.columns[1:], rows[:, run.pairings.width :], strict=True):
        named = (
            [labels.get(each, each) for each in levels]
            if name == "named cell"
            else levels.to_list()
        )
        columns.append(("Setting" if name == "named cell" else name, named))
    if not columns and run.cells[1:]:
        columns.append(("Setting", list(map(run.cell_words, rows["cell"]))))
    columns.append(("Estimator", list(map(run.marked, rows["estimator"]))))
    notes = [
        "Monte Carlo standard errors are in brackets.",
        *explanations(run, [quantity], marks=False),
    ]
    if quantity == run.judge.quantity and run.by_merit[1:]:
        columns.append(("Verdict", run.standings.fill_null("").to_list()))
        notes.append(standings_in_words(run))
    text_columns = len(columns)
    for measure in run.measures(quantity):
        header = (
            measure.header
            if measure.metric in run.study.get("metrics", {})
            else measure.header[0].upper() + measure.header[1:]
        )
        columns.append(
            (header.replace("|error|", "abs. error"), list(_entries(run, quantity, measure)))
        )
    for status, header in _TROUBLES.items():
        if status == "failed" or rows[status].sum():
            columns.append((header, [f"{count:,}" for count in rows[status]]))
    if any(rows[status].sum() for status in _TROUBLES):
        notes.append(rule_in_words(run.rule))
    if run.only_to_reproduce:
        notes.append("* Kept only to reproduce a paper.")
    heading = f"{run.quantity_title(quantity)}, over {run.replicates}."
    body = [list(row) for row in zip(*(cells for _, cells in columns), strict=True)]
    return Table(heading, [header for header, _ in columns], body, text_columns, " ".join(notes))


def _entries(run: RunView, quantity: str, measure: Measure) -> Iterator[str]:
    for row in run.measured(quantity, measure).iter_rows(named=True):
        if measure is ELPD and row["estimator"] == run.study["baseline"]:
            yield "baseline"
        else:
            yield entry(
                row["value"], shown_error(measure.metric, row["value"], row["mcse"], row["n"])
            )


def entry(value: float | None, error: float | None) -> str:
    """Such as 14.2 (0.4). The error has one digit, or two if the first is 1 or 2."""
    if value is None or not math.isfinite(value):
        return "-" if value is None else "undefined" if math.isnan(value) else "infinite"
    if error is None or not math.isfinite(error):
        return f"{value:.3g}"
    if error <= 1e-9 * abs(value):
        return f"{value:.4g} (0)"
    first = math.floor(math.log10(error))
    decimals = (error < 2.95 * 10.0**first) - first
    if decimals > _MOST_DECIMALS or max(abs(value), error) >= _LARGEST:
        digits = max(math.floor(math.log10(abs(value) or error)) + decimals, 0)
        return f"{value:.{digits}e} ({error:.{decimals + first}e})"
    both = (f"{round(each, decimals) + 0.0:,.{max(decimals, 0)}f}" for each in (value, error))
    return "{} ({})".format(*both)
