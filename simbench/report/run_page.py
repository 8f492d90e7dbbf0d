"""The report of a run."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl
from altair.utils.schemapi import debug_mode

from simbench.report import simulation_charts, summary_charts, verdict_tables
from simbench.report.estimate_charts import estimate_figures
from simbench.report.factor_chart import factors_figure
from simbench.report.methods import methods
from simbench.report.page import Facts, Page, Table, numbered
from simbench.report.plugin_settings import settings_tables
from simbench.report.run_conclusion import run_conclusion
from simbench.report.run_summary import headline_table
from simbench.report.run_view import RunView
from simbench.report.style import Figure
from simbench.report.troubles import trouble_rows, troubles

_MOST_ROWS = 1000


def run_page(run: RunView) -> Page:
    problems = [*troubles(run), *verdict_tables.not_comparable(run)]
    problems += [] if run.quantities else ["No quantity was scored."]
    with debug_mode(False):
        overview: list[Figure | Table | Facts] = [*factors_figure(run)]
        if run.is_large:
            parts = [*overview, *verdict_tables.tally(run), *_by_cell(run), *_details(run)]
        else:
            parts = [*_by_cell(run), *overview, *_details(run)]
    parts += every_trouble(run.fits)
    paragraphs = {
        name: [each.replace("`", "") for each in said] for name, said in methods(run).items()
    }
    parts += [Facts("Methods", paragraphs), *settings_tables(run)]
    failed = len(run.fits.filter(status="failed"))
    size = f"{len(run.fits):,} fits, of which {failed or 'none'} failed."
    subtitle = ". ".join(filter(None, [run.study["description"].rstrip("."), size]))
    return Page(run.study["name"], subtitle, problems, parts, run_conclusion(run), has_points=True)


def _by_cell(run: RunView) -> Iterator[Figure | Table]:
    for number, quantity in enumerate(run.quantities, 1):
        chart = numbered(summary_charts.comparison(run, quantity), number)
        if run.is_large and not run.factors.is_empty():
            chart = replace(chart, heading=f"{chart.heading} for {quantity}", folded=True)
        yield chart
        table = headline_table(run, quantity)
        yield replace(table, rows=table.rows[:_MOST_ROWS])
        if quantity == run.judge.quantity:
            paired = verdict_tables.paired_figures(run, _MOST_ROWS)
            yield from (replace(each, folded=run.is_large) for each in paired)


def _details(run: RunView) -> Iterator[Figure]:
    for quantity in run.quantities[:1]:
        if run.accuracy(quantity):
            yield replace(summary_charts.distribution(run, quantity), folded=run.is_large)
            yield from estimate_figures(run, quantity)
            yield from summary_charts.heat_maps(run, quantity)
            yield from simulation_charts.nested_loops(run, quantity)
            yield from simulation_charts.standard_errors(run, quantity)
            yield from summary_charts.cost(run, quantity)


def every_trouble(fits: pl.DataFrame) -> Iterator[Table]:
    if rows := trouble_rows(fits)[:_MOST_ROWS]:
        headers = ["estimator", "what happened", "message", "first in", "fits"]
        yield Table("Every kind of failure and warning", headers, rows, 4, folded=True)
