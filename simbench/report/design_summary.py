"""What `simbench design` prints."""

from collections.abc import Iterator
from typing import Any

from rich.console import Console

from simbench.design.answer import point_text
from simbench.design.results import DesignTables
from simbench.report.terminal import print_table
from simbench.report.troubles import fit_troubles
from simbench.store.folder import REPORT


def print_design(out: Console, design: DesignTables) -> None:
    answer = design.answer
    for line in sentences(answer):
        out.print(f"{line}\n")
    if len(answer["estimators"]) > 1:
        print_table(out, *cost_table(answer), text_columns=2)
        out.print()
    for line in fit_troubles(design.fits):
        out.print(line, style="yellow")
    out.print(f"{answer['fits']:,} fits.\nReport: {design.path / REPORT}\nResults: {design.path}")


def sentences(answer: dict[str, Any]) -> Iterator[str]:
    yield answer["sentence"]
    yield from (
        result["sentence"] for n, result in answer["estimators"].items() if n != answer["estimator"]
    )
    yield from answer["notes"]


def cost_table(answer: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    rows = [
        [label, point_text(result["recommended"]), f"{result['cost']:,.10g}"]
        if result["feasible"]
        else [label, f"none in range, because of {result['cause']}", "-"]
        for label, result in answer["estimators"].items()
    ]
    return ["estimator", "design", "cost"], rows
