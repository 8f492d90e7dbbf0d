"""Made-up field data to try simbench on."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from simbench.errors import InputError, suggest
from simbench.plugins.registry import Registry

_SEED = 1
# The scenario and its settings, for each method.
EXAMPLES: dict[str, tuple[str, dict[str, Any]]] = {
    "n_mixture": (
        "n_mixture",
        {"trinity": False, "n_samples": 60, "n_visits": 3, "lambda": 4.0, "p_det": 0.5}
        | {"abundance": {"depth": 0.4, "cover": -0.3}},
    ),
    "occupancy": ("occupancy", {}),
    "removal": ("removal", {}),
    "capture_recapture": ("capture_recapture", {}),
    "distance": ("distance", {}),
    "trend": ("trend", {}),
    "point_counts": ("distance_removal", {}),
    "double_sampling": ("double_sampling", {"n_train": 40, "n_pred": 80}),
    "pools": ("pool_riffle", {}),
    "dual_gear": ("dual_gear", {"n_pred_sites": 50}),
}


def example(name: str = "n_mixture", *, out: str | Path | None = None) -> pl.DataFrame:
    """A made-up survey for one of the methods. With `out`, it is also written there as CSV."""
    if name not in EXAMPLES:
        raise InputError(f'example: there is none named "{name}". {suggest(name, EXAMPLES)}')
    scenario, settings = EXAMPLES[name]
    plugin = Registry().scenarios.get(scenario, "example").model_validate(settings)
    table = plugin.simulate(np.random.default_rng(_SEED)).survey
    table = table.with_columns(pl.col(pl.Float64).round(3))
    if out is not None:
        path, text = Path(out), table.write_csv().encode()
        try:
            if path.exists() and path.read_bytes() != text:
                raise InputError(f"{path} exists, and holds something else. Name another --out.")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text)
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    return table
