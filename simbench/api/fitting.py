"""Fitting a user's own data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simbench.api.results import FieldFit
from simbench.errors import InputError
from simbench.field.fit_folder import DRAWS, save_fit
from simbench.field.fitting import fit_field
from simbench.plugins.registry import Given, Registry
from simbench.plugins.settings import Configured, validate
from simbench.store.folder import REPORT, atomic, check_ours, claimed
from simbench.surveys.field_data import read_survey
from simbench.surveys.files import Data


def fit(
    data: Data,
    estimator: Given,
    *,
    options: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    seed: int = 1,
    out: str | Path | None = None,
    draws: bool = False,
) -> FieldFit:
    """Fit a file, or a Polars or pandas table. `columns` maps roles to the data's headers.

    With `out` the fit and its report are saved there, and with `draws` its posterior draws too.
    """
    registry = Registry()
    name, *others = registry.include(estimator)
    if others:
        raise InputError(f"--estimator: {estimator} holds several plugins. Give each its own file.")
    plugin = registry.estimators.get(name, "--estimator")
    built = validate(plugin, options or {}, noun="option", place=lambda _: f"--set, for {name}")
    survey = read_survey(
        data, built.survey_kind(), needs=built.needs(), columns=columns or {}, sheet=sheet
    )
    if out is not None:
        check_ours(Path(out), "fit")
    label = Path(data).stem if isinstance(data, str | Path) else "data"
    tables = fit_field(survey, Configured(name, built), seed, label)
    if out is None:
        return FieldFit.of(tables)
    has_draws = tables.raw and any(own.draws is not None for own in tables.raw.estimates.values())
    if draws and not has_draws:
        tables.manifest["fit"]["notes"].append("This fit has no posterior draws to save.")
    with claimed(folder := Path(out), "fit"):
        result = FieldFit.of(save_fit(tables, folder))
        if draws and has_draws:
            with atomic(folder / DRAWS) as path:
                result.to_arviz().to_netcdf(path, engine="h5netcdf")
        result.save_report(folder / REPORT)
    return result
