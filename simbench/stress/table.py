"""The table of a stress test: error, coverage and warnings at each level of each assumption."""

import json
import math
from pathlib import Path
from typing import Any

import polars as pl

from simbench.store.results import RunTables
from simbench.store.saving import staged
from simbench.stress.plan import UNBROKEN, StressPlan

TABLE, PLAN = "stress.parquet", "stress.json"
_MEASURES = ("median_pe", "coverage_95", "noticed")
_SCHEMA = pl.Schema(
    {"assumption": pl.String, "level": pl.Float64, "estimator": pl.String, "quantity": pl.String}
    | {f"{name}{end}": pl.Float64 for name in _MEASURES for end in ("", "_mcse")}
    | {"answered": pl.Float64, "replicates": pl.Int64}
)


def stress_table(plan: StressPlan, run: RunTables) -> pl.DataFrame:
    """A fit noticed if it warned or gave no answer. Error and coverage are of those `answered`.

    A quantity with a value for each row has the mean over surveys of their median errors.
    """
    cells: list[tuple[str, str, float | None]] = [(UNBROKEN, UNBROKEN, None)]
    for ladder in plan.ladders:
        cells += [(ladder.cell(x), ladder.parameter, x) for x in ladder.assumption.levels]
    summary, all_fits = run.summary.filter(quantity=plan.quantity), run.fits
    rows = []
    for cell, assumption, level in cells:
        for estimator in plan.estimators:
            fits = all_fits.filter(cell=cell, estimator=estimator)
            scored = summary.filter(cell=cell, estimator=estimator)
            found = {each["metric"]: each for each in scored.iter_rows(named=True)}
            error = found.get("median_pe") or found.get("mpe") or {}
            coverage = found.get("coverage_95", {})
            warned = fits.filter(pl.col("flagged") | (pl.col("status") != "ok"))
            noticed = len(warned) / len(fits)
            rows.append(
                (
                    *(assumption, level, estimator, plan.quantity),
                    *(each.get(key) for each in (error, coverage) for key in ("value", "mcse")),
                    *(noticed, math.sqrt(noticed * (1 - noticed) / len(fits))),
                    (error or coverage).get("n", 0) / len(fits),
                    len(fits),
                )
            )
    return pl.DataFrame(rows, _SCHEMA, orient="row").fill_nan(None)


def save_stress(plan: StressPlan, run: RunTables) -> None:
    with staged(run.path) as staging:
        stress_table(plan, run).write_parquet(staging / TABLE)
        (staging / PLAN).write_text(json.dumps(plan.as_json(), indent=2) + "\n", encoding="utf-8")


def read_plan(folder: Path, manifest: dict[str, Any]) -> StressPlan | None:
    """None unless the folder's last run was a stress test."""
    if not (folder / PLAN).exists():
        return None
    plan = StressPlan.from_json(json.loads((folder / PLAN).read_text(encoding="utf-8")))
    return plan if manifest.get("study", {}).get("description") == plan.description else None
