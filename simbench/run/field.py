"""Fitting one estimator to a user's own data."""

import hashlib
import itertools
import time
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl
from threadpoolctl import threadpool_limits

from simbench.errors import InputError, NotApplicable
from simbench.plugins.registry import Registry
from simbench.plugins.settings import Configured, validate
from simbench.run.folder import MANIFEST, atomic, claimed, write_manifest
from simbench.run.identity import fingerprint, generator
from simbench.run.records import FIT_COLUMNS, describe, record
from simbench.run.task import checked
from simbench.scoring.elpd import elpd_of
from simbench.scoring.matching import match
from simbench.surveys.field_data import Data, read_survey

_FILES = ("fits.parquet", "estimates.parquet", "flags.parquet")
_FLAGS = pl.Schema({"row": pl.Int64, "message": pl.String})


@dataclass(frozen=True)
class FieldFit:
    """One fit: its row of `fits`, its `estimates`, the rows that look wrong, and its messages.

    `by_row` names the quantities whose units are rows of the data.
    """

    fits: pl.DataFrame
    estimates: pl.DataFrame
    flags: pl.DataFrame
    notes: Sequence[str]
    warnings: Sequence[str]
    by_row: Sequence[str]
    path: Path | None

    @property
    def status(self) -> str:
        return str(self.fits["status"][0])


def fit(
    data: Data,
    estimator: str,
    *,
    options: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    seed: int = 1,
    out: str | Path | None = None,
) -> FieldFit:
    """Fit a file, or a Polars or pandas table, as `simbench fit` does; save it if given `out`.

    `columns` maps roles to the data's headers.
    """
    plugin = Registry().estimators.get(estimator, "--estimator")
    built = validate(
        plugin, options or {}, noun="option", place=lambda _: f"--set, for {estimator}"
    )
    configured = Configured(estimator, built)
    survey = read_survey(data, plugin.reads, needs=built.needs(), columns=columns or {})
    start, result, matched = time.process_time(), None, []
    try:
        with threadpool_limits(1):
            finished = checked(built.fit_field(survey, generator(seed, 1, configured)))
        matched = [match(quantity, each, None) for quantity, each in finished.estimates.items()]
        row = describe(finished)
        if elpd := elpd_of(finished, None):
            row |= elpd.columns()
            matched.append(match("elpd_loo", elpd.total(), None))
            finished = replace(finished, notes=[*finished.notes, elpd.reliability()])
        result = finished
    except InputError:
        raise
    except NotApplicable as reason:
        row = {"status": "skipped", "message": str(reason)}
    except Exception:
        row = {"status": "failed", "message": traceback.format_exc()}
    stored = pl.DataFrame(
        record(row | {"replicate": 1, "seconds": time.process_time() - start}, matched)
    )
    label = Path(data).stem if isinstance(data, str | Path) else "data"
    field_fit = FieldFit(
        fits=stored.select(
            pl.lit(label).alias("cell"),
            "replicate",
            pl.lit(estimator).alias("estimator"),
            *FIT_COLUMNS.names[1:],
        ),
        estimates=stored["estimates"].explode().drop_nulls().struct.unnest().drop("truth"),
        flags=pl.DataFrame(list(result.flags) if result else [], _FLAGS, orient="row"),
        notes=result.notes if result else (),
        warnings=result.warnings if result else (),
        by_row=[each.quantity for each in matched if not each.named and each.units != [None]],
        path=None if out is None else Path(out),
    )
    if field_fit.path:
        description = {
            "data": survey.source,
            "data_sha256": hashlib.sha256(survey.table.write_csv().encode()).hexdigest(),
            "columns": dict(survey.headers),
            "estimator": estimator,
            "options": configured.settings,
            "seed": seed,
        }
        fingerprints = {"estimators": {estimator: fingerprint(plugin)}}
        _save(field_fit, field_fit.path, {"fit": description, "fingerprints": fingerprints})
    return field_fit


def _save(result: FieldFit, folder: Path, manifest: dict[str, Any]) -> None:
    """Write the fit, first moving any fit that is already there to `earlier/NUMBER/`."""
    with claimed(folder, "fit"):
        if (folder / MANIFEST).exists():
            shelves = (folder / "earlier" / str(n) for n in itertools.count(1))
            shelf = next(path for path in shelves if not path.exists())
            shelf.mkdir(parents=True)
            for name in (*_FILES, MANIFEST):
                if (folder / name).exists():
                    (folder / name).replace(shelf / name)
        write_manifest(folder, "fit", manifest)
        for name, table in zip(_FILES, (result.fits, result.estimates, result.flags), strict=True):
            with atomic(folder / name) as path:
                table.write_parquet(path)
