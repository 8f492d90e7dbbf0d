"""The time and memory of `simbench predict` on a grid of a million rows.

It needs 2 idle cores. The targets are a minute and 4 GB.
"""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import simbench
from benchmarks.process_tree import measure

_SITES, _GRID = 200, 1_000_000
_MODELS = {
    "n_mixture": {"abundance": "elevation + I(elevation**2) + forest"},
    "occupancy": {"occupancy": "elevation + forest + (1 | region)"},
}


def _places(rng: np.random.Generator, size: int) -> pl.DataFrame:
    return pl.DataFrame(
        {
            "elevation": rng.uniform(200, 1200, size),
            "forest": rng.random(size),
            "region": rng.integers(1, 21, size),
        }
    )


def main() -> None:
    rng = np.random.default_rng(1)
    sites = _places(rng, _SITES)
    animals = rng.poisson(np.exp(1 - sites["elevation"] / 800 + sites["forest"]))
    survey = sites.with_columns(**{f"y{k}": rng.binomial(animals, 0.5) for k in (1, 2, 3)})
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        _places(rng, _GRID).write_csv(grid := scratch / "grid.csv")
        for estimator, options in _MODELS.items():
            simbench.fit(survey, estimator, options=options, out=(fit := scratch / estimator))
            arguments = "predict", str(fit), str(grid), "--by=region"
            usage = measure(*arguments, out=scratch / f"{estimator}_grid")
            print(f"{estimator}: {usage.wall_seconds:.0f} s, peak {usage.peak_bytes / 1e9:.1f} GB")


if __name__ == "__main__":
    main()
