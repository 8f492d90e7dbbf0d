"""A fit's draws: all of them for ArviZ, and a table of its parameters' for designs."""

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from simbench.arrays import Floats
from simbench.errors import InputError
from simbench.estimates import Fit
from simbench.scoring.names import MOST_NAMED_UNITS

if TYPE_CHECKING:
    import xarray as xr


_MOST_KEPT = 1000


def parameter_draws(fit: Fit | None) -> pl.DataFrame:
    """Joint draws of the quantities that are one number, or a few with names, as `beta[x1]`."""
    columns: dict[str, Floats] = {}
    for name, each in (fit.estimates if fit else {}).items():
        draws, units = np.asarray(each.draws, dtype=float), np.asarray(each.units)
        if draws.ndim == 1:
            columns[name] = draws
        elif draws.ndim == 2 and units.dtype.kind == "U" and units.size <= MOST_NAMED_UNITS:
            columns |= {f"{name}[{unit}]": each for unit, each in zip(units, draws.T, strict=True)}
    size = min(map(len, columns.values()), default=0)
    table = pl.DataFrame({name: _thinned(each, size) for name, each in columns.items()})
    return table.gather_every(-(-size // _MOST_KEPT) or 1)


def _thinned(values: Floats, size: int) -> Floats:
    """Quantities that an estimator has thinned set the number of draws for all."""
    step = -(-len(values) // size)
    return values[::step] if len(values[::step]) == size else values[:size]


def has_draws(fit: Fit | None) -> bool:
    return fit is not None and any(each.draws is not None for each in fit.estimates.values())


def data_tree(fit: Fit | None) -> "xr.DataTree":
    """The groups `posterior` and, if there is one, `log_likelihood`."""
    import xarray as xr  # slow to import

    drawn = {
        n: each for n, each in (fit.estimates if fit else {}).items() if each.draws is not None
    }
    if fit is None or not drawn:
        raise InputError("This fit has no posterior draws. Use a Bayesian engine, or drop --draws.")
    arrays = {name: np.asarray(each.draws, dtype=float) for name, each in drawn.items()}
    size = min(
        map(len, [*arrays.values(), *([] if fit.log_likelihood is None else [fit.log_likelihood])])
    )
    chains = fit.chains if size % fit.chains == 0 else 1

    def variable(values: Floats, dimension: str, units: Any = None) -> xr.DataArray:
        coordinates = {"chain": np.arange(chains), "draw": np.arange(size // chains)}
        if values.ndim > 1:
            numbers = np.arange(1, values.shape[1] + 1)
            coordinates[dimension] = numbers if units is None else np.asarray(units)
        return xr.DataArray(
            _thinned(values, size).reshape(chains, -1, *values.shape[1:]),
            coordinates,
            [*coordinates],
        )

    names = {name: name.replace("/", "_") for name in drawn}
    posterior = {
        names[n]: variable(arrays[n], f"{names[n]}_unit", each.units) for n, each in drawn.items()
    }
    groups = {"posterior": xr.Dataset(posterior)}
    if fit.log_likelihood is not None:
        groups["log_likelihood"] = xr.Dataset({"data": variable(fit.log_likelihood, "observation")})
    return xr.DataTree.from_dict(groups)
