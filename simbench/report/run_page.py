"""The report of a run."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl
from altair.utils.schemapi import debug_mode

from simbench.report import paired, simulation_charts, summary_charts
from simbench.report.estimate_charts import estimate_figures
from simbench.report.page import Facts, Page, Table, numbered, settings_text, versions_text
from simbench.report.run_conclusion import run_conclusion
from simbench.report.run_summary import explanations, headline_table
from simbench.report.run_view import RunView
from simbench.report.style import Figure
from simbench.report.troubles import omissions, trouble_rows, troubles

_MOST_ROWS = 1000
_MEASURES = (
    "Each measure is worked out within a replicate, over the quantity's units, and then averaged "
    "over replicates, unless it is called a median over them. Its Monte Carlo error takes the "
    "replicate as the unit (Morris, White and Crowther 2019). Failed and skipped fits are left "
    "out, and unconverged ones are scored."
)


def run_page(run: RunView) -> Page:
    parts: list[Figure | Table | Facts] = []
    problems = [*troubles(run), *([] if run.quantities else ["No quantity was scored."])]
    with debug_mode(False):
        for number, quantity in enumerate(run.quantities, 1):
            parts.append(numbered(summary_charts.comparison(run, quantity), number))
            headers, rows = headline_table(run, quantity)
            caption = " ".join(["± Monte Carlo errors.", *explanations(run, [quantity])])
            heading = f"The same for {quantity} in numbers"
            parts.append(Table(heading, headers, rows[:_MOST_ROWS], 2, caption, folded=True))
            if rows := paired.paired_rows(run, quantity, _MOST_ROWS)[:_MOST_ROWS]:
                problems.append(paired.not_comparable(quantity))
                heading, caption = (
                    f"Paired figures for {quantity}",
                    "n is the number that both answered.",
                )
                parts.append(Table(heading, paired.HEADERS, rows, paired.TEXT_COLUMNS, caption))
        for quantity in filter(run.scored.__contains__, run.quantities[:1]):
            parts.append(summary_charts.distribution(run, quantity))
            parts += estimate_figures(run, quantity)
            parts += summary_charts.heat_maps(run, quantity)
            parts += simulation_charts.nested_loops(run, quantity)
            parts += simulation_charts.standard_errors(run, quantity)
            parts += summary_charts.cost(run, quantity)
    parts += every_trouble(run.fits)
    parts += _methods(run)
    failed = len(run.fits.filter(status="failed"))
    size = f"{len(run.fits):,} fits, of which {failed or 'none'} failed."
    subtitle = ". ".join(filter(None, [run.study["description"].rstrip("."), size]))
    return Page(run.study["name"], subtitle, problems, parts, run_conclusion(run))


def every_trouble(fits: pl.DataFrame) -> Iterator[Table]:
    if rows := trouble_rows(fits)[:_MOST_ROWS]:
        headers = ["estimator", "what happened", "message", "first in", "fits"]
        yield Table("Every kind of failure and warning", headers, rows, 4, folded=True)


def _methods(run: RunView) -> Iterator[Facts | Table]:
    """Aims, data, estimands, methods and measures: the ADEMP structure."""
    study, words = run.study, run.study.get("quantities", {})
    estimands = [f"{q}: {words[q]}" if q in words else q for q in run.scored]
    first, *others = study["cells"].values()
    varied = [key for key in first if any(cell[key] != first[key] for cell in others)]
    noun = "cells" if others else "cell"
    size = f"{len(run.cells):,} {noun} of {run.replicates}."
    entries = {
        "Aims": [study["description"] or "To compare estimators on data whose truth is known."],
        "Data": [size],
        "Estimands": estimands,
        "Methods": [f"{', '.join(run.estimators)}. The baseline is {study['baseline']}."],
        "Measures": [_MEASURES, *explanations(run, run.quantities), *omissions(run)],
    }
    if "scenario" in study:
        shared = settings_text({key: value for key, value in first.items() if key not in varied})
        entries["Data"] += [f"{study['scenario']}: {study['summaries']['scenario']}", shared]
        entries["Methods"] += _estimators(study)
        entries["Seeds"] = [
            f"The study's seed is {study['seed']}. Each data set's derives from it, the cell's "
            "parameters and the replicate's number, so all estimators see the same data."
        ]
        if goal := study["precision"]:
            entries["Data"].append(
                f"Each cell ran until the Monte Carlo error of {goal['metric']} for "
                f"{goal['quantity']} was at most {goal['mcse']:g}, with {goal['min']} to "
                f"{goal['max']} replicates."
            )
    yield Facts("Methods", entries | {"Versions": [versions_text(run.tables.manifest)]})
    if varied:
        rows = [
            [label, *(json.dumps(cell[key]) for key in varied)]
            for label, cell in study["cells"].items()
        ]
        yield Table(
            "What differs between the cells", ["cell", *varied], rows[:_MOST_ROWS], folded=True
        )


def _estimators(study: Mapping[str, Any]) -> Iterator[str]:
    by_label: dict[str, list[dict[str, Any]]] = {}
    for pairing in study["pairings"]:
        by_label.setdefault(pairing["estimator"], []).append(pairing)
    for label, (first, *others) in by_label.items():
        options = {k: v for k, v in first["options"].items() if v is not None}
        varied = [
            k for k, v in first["options"].items() if any(p["options"][k] != v for p in others)
        ]
        shared = settings_text({k: v for k, v in options.items() if k not in varied})
        name = label if label == first["use"] else f"{label} ({first['use']})"
        by_cell = f"; {', '.join(varied)} set by cell" if varied else ""
        yield f"{name}: {study['summaries']['estimators'][first['use']]} {shared}{by_cell}"
