"""Checking a plugin."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from simbench.conformance.plugin import check_plugin
from simbench.errors import InputError
from simbench.plugins.registry import Given

_LEAST_TRIALS = 20


@dataclass(frozen=True)
class Checked:
    """A row of `table` for each check of each plugin, and the calibration plots that were drawn."""

    table: pl.DataFrame
    plots: list[Path]

    @property
    def passed(self) -> bool:
        return "failed" not in self.table["result"]


def check(
    plugin: Given,
    *,
    options: Mapping[str, Any] | None = None,
    scenario: str | None = None,
    trials: int = 200,
    out: str | Path | None = None,
) -> Checked:
    """Test a plugin, given by name, file, class or function.

    An estimator is tried on `scenario`, or else on one that it can read. `trials` is the size of a
    Bayesian model's calibration, whose plot goes to `out`, or `results/checks`.
    """
    if trials < _LEAST_TRIALS:
        raise InputError(f"--trials cannot be {trials}. It should be {_LEAST_TRIALS} or more.")
    rows, plots = [], list[Path]()
    for findings in check_plugin(plugin, options or {}, scenario, trials):
        rows += [(f"{findings.noun} {findings.name}", *outcome) for outcome in findings.outcomes]
        if findings.calibration is not None:
            from simbench.report.calibration_chart import calibration_figure
            from simbench.report.export import export_figure

            figure = replace(
                calibration_figure(findings.calibration), name=f"calibration_{findings.name}"
            )
            plots += export_figure(figure, Path(out or "results/checks"), ["png"])
    return Checked(pl.DataFrame(rows, ["plugin", "check", "result", "detail"], orient="row"), plots)
