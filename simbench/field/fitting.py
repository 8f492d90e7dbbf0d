"""Fitting one estimator to a user's own data."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from simbench.errors import InputError, NotApplicable
from simbench.estimates import Curve, Fit, as_fit
from simbench.faults import collected_warnings, failure_message
from simbench.plugins.protocols import Estimator
from simbench.plugins.settings import Configured
from simbench.run.task import cpu_seconds, running, with_warnings
from simbench.scoring.cautions import infinite_estimates
from simbench.scoring.elpd import elpd_of
from simbench.scoring.matching import Matched, match
from simbench.store.fingerprint import fingerprint
from simbench.store.folder import manifest_of
from simbench.store.identity import seed_of
from simbench.store.records import FIT_COLUMNS, describe, estimates_of, records
from simbench.surveys.matrices import flattened
from simbench.surveys.survey import Survey

FLAGS = pl.Schema({"row": pl.Int64, "message": pl.String})
_CURVES = pl.Schema(
    dict.fromkeys(("title", "x_label", "y_label", "level"), pl.String)
    | dict.fromkeys(("x", "estimate", "lower_95", "upper_95", "observed"), pl.Float64)
)


@dataclass(frozen=True)
class FitTables:
    """One fit: its row of `fits`, its `estimates`, the rows that look wrong, and its `curves`.

    `raw` is what the estimator returned, which a fit that is read from a folder no longer has.
    """

    fits: pl.DataFrame
    estimates: pl.DataFrame
    flags: pl.DataFrame
    curves: pl.DataFrame
    manifest: dict[str, Any]
    path: Path | None = None
    raw: Fit | None = field(default=None, compare=False)

    @property
    def status(self) -> str:
        return str(self.fits["status"][0])

    @property
    def notes(self) -> list[str]:
        return list(self.manifest["fit"]["notes"])

    @property
    def warnings(self) -> list[str]:
        return list(self.manifest["fit"]["warnings"])

    @property
    def by_row(self) -> list[str]:
        """The quantities whose units are rows of the data."""
        return list(self.manifest["fit"]["by_row"])


def fit_field(survey: Survey, estimator: Configured[Estimator], seed: int, label: str) -> FitTables:
    """An error in the estimator gives a failed fit, unless it is about the user's input."""
    fingerprint(estimator)  # it is taken before the fit can change anything
    start, fit, matched = cpu_seconds(), None, list[Matched]()
    try:
        with (
            threadpool_limits(1),
            running(estimator, seed_of(seed, 1, estimator)) as rng,
            collected_warnings() as warned,
        ):
            made = as_fit(estimator.plugin.fit_field(survey, rng))
        fit, matched, row = finished(with_warnings(made, warned), lambda quantity: None)
    except InputError:
        raise
    except NotApplicable as reason:
        row = {"status": "skipped", "message": str(reason)}
    except Exception as error:
        row = {"status": "failed", "message": failure_message(error)}
    row |= {"replicate": 1, "seconds": cpu_seconds() - start}
    description = {
        "data": survey.source,
        "data_sha256": hashlib.sha256(flattened(survey.table).write_csv().encode()).hexdigest(),
        "rows": len(survey),
        "columns": dict(survey.headers),
        "seed": seed,
    }
    tables = tables_of(fit, matched, row, estimator, label, description)
    return replace(tables, estimates=tables.estimates.drop("truth"))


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
    stored, made = pl.DataFrame(records([(row, matched)])), fit or Fit({})
    names = pl.lit(label).alias("cell"), "replicate", pl.lit(estimator.name).alias("estimator")
    content = {
        **description,
        "estimator": estimator.name,
        "summary": estimator.summary,
        "options": estimator.settings,
        "quantities": dict(estimator.plugin.survey_kind().quantities),
        "notes": list(made.notes),
        "warnings": list(made.warnings),
        "by_row": [each.quantity for each in matched if not each.named and each.units != [None]],
    }
    fingerprints = {"estimators": {estimator.name: fingerprint(estimator)}}
    return FitTables(
        fits=stored.select(*names, *FIT_COLUMNS.names[1:]),
        estimates=estimates_of(stored).drop("replicate"),
        flags=pl.DataFrame(list(made.flags), FLAGS, orient="row"),
        curves=pl.concat([pl.DataFrame(schema=_CURVES), *map(_curve_table, made.curves)]),
        manifest=manifest_of("fit", {"fit": content, "fingerprints": fingerprints}),
        raw=fit,
    )


def _curve_table(curve: Curve) -> pl.DataFrame:
    x = np.asarray(curve.x)
    is_text = x.dtype.kind in "UO"
    lower, upper = curve.fitted.intervals.get(95, (None, None))
    numbers = {
        "x": None if is_text else x,
        "estimate": curve.fitted.estimate,
        "lower_95": lower,
        "upper_95": upper,
        "observed": curve.observed,
    }
    columns: dict[str, Any] = {n: [getattr(curve, n)] * len(x) for n in _CURVES.names()[:3]}
    columns["level"] = x.tolist() if is_text else [None] * len(x)
    columns |= {
        n: np.broadcast_to(np.array(own, dtype=float), x.shape) for n, own in numbers.items()
    }
    return pl.DataFrame(columns, _CURVES).fill_nan(None)
