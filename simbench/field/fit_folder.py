"""The folder of one fit, or of a prediction."""

import itertools
from dataclasses import replace
from pathlib import Path

import polars as pl

from simbench.field.posterior import parameter_draws
from simbench.field.tables import TABLE_NAMES, FitTables
from simbench.store.folder import MANIFEST, REPORT, atomic, read_manifest, save_manifest
from simbench.twins.forecast_folder import read_forecast, save_forecast
from simbench.twins.pilot import TWIN

DRAWS = "posterior.nc"
_FORECAST, _GROUPS = "forecast", "groups"
_OPTIONAL_TABLES = ("survey", "pointwise", "draws")


def save_fit(fit: FitTables, folder: Path) -> FitTables:
    """Write to a claimed folder, first moving any fit that is there to `earlier/NUMBER/`."""
    if (folder / MANIFEST).exists():
        shelves = (folder / "earlier" / str(n) for n in itertools.count(1))
        shelf = next(path for path in shelves if not path.exists())
        shelf.mkdir(parents=True)
        tables = (f"{name}.parquet" for name in (*TABLE_NAMES, *_OPTIONAL_TABLES))
        folders = _FORECAST, TWIN, _GROUPS, "figures", "tables"
        for name in (*tables, DRAWS, REPORT, *folders, MANIFEST):
            if (folder / name).exists():
                (folder / name).replace(shelf / name)
    save_manifest(folder, fit.manifest)
    contents = {name: getattr(fit, name) for name in (*TABLE_NAMES, "survey", "pointwise")}
    if len(draws := parameter_draws(fit.raw)):
        contents["draws"] = draws
    for name, table in contents.items():
        if table is not None:
            with atomic(folder / f"{name}.parquet") as path:
                table.write_parquet(path)
    if fit.forecast is not None:
        save_forecast(fit.forecast, folder / _FORECAST)
    if fit.pilot is not None:
        fit.pilot.save(folder / TWIN)
    groups = {}
    for number, (label, group) in enumerate(fit.groups.items(), 1):
        (place := folder / _GROUPS / str(number)).mkdir(parents=True, exist_ok=True)
        groups[label] = save_fit(group, place)
    return replace(fit, path=folder, groups=groups)


def read_draws(folder: Path) -> pl.DataFrame:
    """Empty for a fit that is not Bayesian."""
    draws = _table(folder, "draws")
    return pl.DataFrame() if draws is None else draws


def read_fit(folder: Path) -> FitTables:
    manifest = read_manifest(folder)
    fits, estimates, flags, curves = (
        pl.read_parquet(folder / f"{name}.parquet", glob=False) for name in TABLE_NAMES
    )
    labels = enumerate(manifest["fit"].get("groups", ()), 1)
    return FitTables(
        fits,
        estimates,
        flags,
        curves,
        manifest,
        folder,
        survey=_table(folder, "survey"),
        forecast=read_forecast(folder / _FORECAST),
        pointwise=_table(folder, "pointwise"),
        groups={label: read_fit(folder / _GROUPS / str(number)) for number, label in labels},
    )


def _table(folder: Path, name: str) -> pl.DataFrame | None:
    path = folder / f"{name}.parquet"
    return pl.read_parquet(path, glob=False) if path.exists() else None
