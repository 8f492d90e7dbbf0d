"""Fitting one estimator to a user's own data."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from simbench.errors import InputError, NotApplicable
from simbench.estimates import Fit, as_fit
from simbench.faults import collected_warnings, failure_message
from simbench.field.tables import CURVES, FLAGS, FitTables, curve_table
from simbench.inference.formula.parser import formula_columns
from simbench.plugins.protocols import Estimator
from simbench.plugins.settings import Configured
from simbench.run.task import cpu_seconds, running, with_warnings
from simbench.scoring.cautions import infinite_estimates
from simbench.scoring.elpd import elpd_of
from simbench.scoring.matching import COLUMNS, Matched, match
from simbench.store.fingerprint import fingerprint
from simbench.store.folder import manifest_of
from simbench.store.identity import seed_of
from simbench.store.records import FIT_COLUMNS, describe, in_column_order
from simbench.surveys.matrices import flattened
from simbench.surveys.other_readings import other_readings
from simbench.surveys.sheet_layout import SheetLayout, cells_of
from simbench.surveys.survey import Survey
from simbench.twins.pilot import Pilot, with_best_first

_NAMING_OPTIONS = ("counts", "unit", "survey", "totals_by")


def fit_field(
    survey: Survey,
    estimator: Configured[Estimator],
    seed: int,
    label: str,
    notes: Sequence[str] = (),
) -> FitTables:
    """An error in the estimator gives a failed fit, unless it is about the user's input."""
    fingerprint(estimator)  # it is taken before the fit can change anything
    start, plugin = cpu_seconds(), estimator.plugin
    if check := plugin.survey_kind().check:
        check(survey)
    fit, matched, layout = None, list[Matched](), None
    try:
        with (
            threadpool_limits(1),
            running(estimator, seed_of(seed, 1, estimator)) as rng,
            collected_warnings() as warned,
        ):
            made = as_fit(plugin.fit_field(survey, rng))
            layout = plugin.sheet_layout(survey)
        doubts = list(other_readings(survey, layout)) if layout else []
        made = replace(
            made, warnings=[*doubts, *made.warnings, *warned], notes=[*made.notes, *notes]
        )
        fit, matched, row = finished(made, lambda quantity: None)
    except InputError:
        raise
    except NotApplicable as reason:
        row = {"status": "skipped", "message": str(reason)}
    except Exception as error:
        row = {"status": "failed", "message": failure_message(error)}
    row |= {"replicate": 1, "seconds": cpu_seconds() - start}
    tables = tables_of(fit, matched, row, estimator, label, description_of(survey, layout, seed))
    estimates = with_labels(tables.estimates.drop("truth"), tables.by_row, survey, layout)
    as_read = cells_of(survey).with_columns(pl.Series("row of the file", survey.rows))
    pilot = _pilot(fit, tables, estimator, survey, layout) if fit else None
    return replace(tables, estimates=estimates, survey=as_read, pilot=pilot)


def _pilot(
    fit: Fit,
    tables: FitTables,
    estimator: Configured[Estimator],
    survey: Survey,
    layout: SheetLayout | None,
) -> Pilot:
    model, needs = with_best_first(fit.fitted_model or fit.forecast), estimator.plugin.needs()
    covariates = [
        name for each in model.formulas.values() for name in formula_columns(each.formula)
    ]
    covariates += [name for name, option in needs.items() if option not in _NAMING_OPTIONS]
    read = [*layout.unit, *layout.counts, *layout.measures, *layout.used] if layout else [*needs]
    return Pilot(
        estimator.name,
        estimator.plugin.own_scenario(),
        estimator.settings,
        list(estimator.changed_settings),
        list(dict.fromkeys(covariates)),
        [*read, *(layout.label_columns(survey) if layout else ())],
        tables.status,
        list(fit.warnings),
        tables.by_row,
        survey,
        model,
        tables.estimates.select("quantity", "unit", "estimate"),
    )


def description_of(survey: Survey, layout: SheetLayout | None, seed: int) -> dict[str, Any]:
    table = flattened(survey.table.select(survey.file_columns or pl.all()))
    return {
        "data": Path(survey.source).name if Path(survey.source).is_absolute() else survey.source,
        "data_sha256": hashlib.sha256(table.write_csv().encode()).hexdigest(),
        "rows": len(survey),
        "reading": layout.in_words(survey) if layout else f"{len(survey):,} rows.",
        "columns": dict(survey.headers),
        "seed": seed,
    }


def with_labels(
    estimates: pl.DataFrame, by_row: Sequence[str], survey: Survey, layout: SheetLayout | None
) -> pl.DataFrame:
    """Add the column `label`: the user's own name for a unit that is a row.

    Unless the estimator has a layout, its units are taken for rows only if it has one for each.
    """
    labels = (layout or SheetLayout("site")).labels(survey)
    label = pl.lit(None, pl.String)
    if labels is not None:
        is_row = pl.col("quantity").is_in(list(by_row))
        if layout is None:
            is_row &= pl.len().over("quantity") == len(survey)
        rows = pl.Series(survey.rows).cast(pl.String)
        label = pl.when(is_row).then(pl.col("unit").replace_strict(rows, labels, default=None))
    return estimates.with_columns(label=label)


def finished(fit: Fit, truth_of: Callable[[str], Any]) -> tuple[Fit, list[Matched], dict[str, Any]]:
    """The fit with its PSIS-LOO added, its quantities, and its row of `fits`."""
    matched = [match(name, each, truth_of(name)) for name, each in fit.estimates.items()]
    fit = with_warnings(fit, infinite_estimates(matched))
    row = describe(fit)
    if elpd := elpd_of(fit, None):
        row |= elpd.columns()
        matched.append(match("elpd_loo", elpd.total(), None))
        fit = replace(fit, notes=[*fit.notes, elpd.reliability()])
    return fit, matched, row


def tables_of(
    fit: Fit | None,
    matched: Sequence[Matched],
    row: dict[str, Any],
    estimator: Configured[Estimator],
    label: str,
    description: Mapping[str, Any],
) -> FitTables:
    # These are not made from a stored record, since PyArrow would stop to import pandas.
    schema = pl.Schema(FIT_COLUMNS)
    stored = pl.DataFrame([[row.get(name) for name in schema]], schema, orient="row")
    made = fit or Fit({})
    names = pl.lit(label).alias("cell"), "replicate", pl.lit(estimator.name).alias("estimator")
    content = {
        **description,
        "estimator": estimator.name,
        "summary": estimator.summary,
        "options": estimator.settings,
        "quantities": dict(estimator.plugin.survey_kind().quantities),
        "observations": made.observations,
        "notes": list(made.notes),
        "warnings": list(made.warnings),
        "by_row": [each.quantity for each in matched if not each.named and each.units != [None]],
    }
    fingerprints = {"estimators": {estimator.name: fingerprint(estimator)}}
    return FitTables(
        fits=stored.select(*names, *FIT_COLUMNS.names[1:]),
        estimates=_estimate_table(matched),
        flags=pl.DataFrame(list(made.flags), FLAGS, orient="row"),
        curves=pl.concat([pl.DataFrame(schema=CURVES), *map(curve_table, made.curves)]),
        manifest=manifest_of("fit", {"fit": content, "fingerprints": fingerprints}),
        raw=fit,
        forecast=made.forecast,
        pointwise=pl.DataFrame({"elpd": row["pointwise"]}) if "pointwise" in row else None,
        estimator=estimator,
    )


def _estimate_table(matched: Sequence[Matched]) -> pl.DataFrame:
    further = in_column_order({name for each in matched for name in each.further})
    columns = [
        pl.Series("quantity", [each.quantity for each in matched for _ in each.units], pl.String),
        pl.Series("unit", [unit for each in matched for unit in each.units], pl.String),
    ]
    by_quantity = [(each.columns, np.full(len(each.units), np.nan)) for each in matched]
    for name in (*COLUMNS, *further):
        values = np.concatenate([[], *(given.get(name, empty) for given, empty in by_quantity)])
        columns.append(pl.Series(name, values, nan_to_null=True))
    return pl.DataFrame(columns)
