"""A fit's draws in the layout that ArviZ uses."""

from typing import TYPE_CHECKING, Any

import numpy as np

from simbench.arrays import Floats
from simbench.errors import InputError
from simbench.estimates import Fit

if TYPE_CHECKING:
    import xarray as xr


def data_tree(fit: Fit | None) -> "xr.DataTree":
    """The groups `posterior` and, if there is one, `log_likelihood`."""
    import xarray as xr  # slow to import

    drawn = {n: own for n, own in (fit.estimates if fit else {}).items() if own.draws is not None}
    if fit is None or not drawn:
        raise InputError("This fit has no posterior draws. Use a Bayesian engine, or drop --draws.")
    arrays = {name: np.asarray(own.draws, dtype=float) for name, own in drawn.items()}
    size = min(
        map(len, [*arrays.values(), *([] if fit.log_likelihood is None else [fit.log_likelihood])])
    )
    chains = fit.chains if size % fit.chains == 0 else 1

    def variable(values: Floats, dimension: str, units: Any = None) -> xr.DataArray:
        """Quantities that an estimator has thinned set the number of draws for all."""
        step = -(-len(values) // size)
        kept = values[::step] if len(values[::step]) == size else values[:size]
        coordinates = {"chain": np.arange(chains), "draw": np.arange(size // chains)}
        if values.ndim > 1:
            numbers = np.arange(1, values.shape[1] + 1)
            coordinates[dimension] = numbers if units is None else np.asarray(units)
        return xr.DataArray(
            kept.reshape(chains, -1, *values.shape[1:]), coordinates, [*coordinates]
        )

    names = {name: name.replace("/", "_") for name in drawn}
    posterior = {
        names[n]: variable(arrays[n], f"{names[n]}_unit", own.units) for n, own in drawn.items()
    }
    groups = {"posterior": xr.Dataset(posterior)}
    if fit.log_likelihood is not None:
        groups["log_likelihood"] = xr.Dataset({"data": variable(fit.log_likelihood, "observation")})
    return xr.DataTree.from_dict(groups)
