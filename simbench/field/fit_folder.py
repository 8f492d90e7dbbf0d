"""The folder of one fit."""

import itertools
from dataclasses import replace
from pathlib import Path

import polars as pl

from simbench.field.fitting import FitTables
from simbench.field.posterior import parameter_draws
from simbench.store.folder import MANIFEST, REPORT, atomic, read_manifest, save_manifest

DRAWS = "posterior.nc"
_TABLES = ("fits", "estimates", "flags", "curves")


def save_fit(fit: FitTables, folder: Path) -> FitTables:
    """Write to a claimed folder, first moving any fit that is there to `earlier/NUMBER/`."""
    if (folder / MANIFEST).exists():
        shelves = (folder / "earlier" / str(n) for n in itertools.count(1))
        shelf = next(path for path in shelves if not path.exists())
        shelf.mkdir(parents=True)
        for name in (
            *(f"{t}.parquet" for t in (*_TABLES, "draws")),
            DRAWS,
            REPORT,
            "figures",
            "tables",
            MANIFEST,
        ):
            if (folder / name).exists():
                (folder / name).replace(shelf / name)
    save_manifest(folder, fit.manifest)
    for name in _TABLES:
        with atomic(folder / f"{name}.parquet") as path:
            getattr(fit, name).write_parquet(path)
    if len(draws := parameter_draws(fit.raw)):
        with atomic(folder / "draws.parquet") as path:
            draws.write_parquet(path)
    return replace(fit, path=folder)


def read_draws(folder: Path) -> pl.DataFrame:
    """Empty for a fit that is not Bayesian."""
    path = folder / "draws.parquet"
    return pl.read_parquet(path, glob=False) if path.exists() else pl.DataFrame()


def read_fit(folder: Path) -> FitTables:
    tables = {name: pl.read_parquet(folder / f"{name}.parquet", glob=False) for name in _TABLES}
    return FitTables(
        tables["fits"],
        tables["estimates"],
        tables["flags"],
        tables["curves"],
        read_manifest(folder),
        folder,
    )
