"""Is N_region right, and do its intervals cover, when a tenth or most of the units are surveyed?

Each replicate makes a region of three strata, whose units hold a known number of animals, and
surveys a random sample of each stratum. The richest is sampled the most thickly. Arguments name
the cases to run; a first number gives the replicates, and a second the seed.
"""

import sys
from typing import Any, Literal

import numpy as np
import polars as pl
from scipy import special

import simbench
from simbench import Ints, Simulation, Truth

_NAMES, _UNITS, _RICHNESS = ("poor", "fair", "rich"), (100, 150, 50), (0.4, 1.0, 2.0)
_SURVEYED = {10: (7, 14, 9), 70: (60, 105, 45)}
_W, _SIGMA, _STRIP_HECTARES = 80.0, 35.0, 16.0  # of lines 1 km long

Method = Literal["passes", "visits", "detections", "lines", "snorkel"]


class Basin(simbench.Scenario):
    """A region whose units differ, with a negative binomial size of 3 within each stratum."""

    makes = simbench.ANY_SURVEY

    method: Method = "passes"
    """How a unit is surveyed."""
    percent: Literal[10, 70] = 10
    """Of the units that are surveyed."""
    mean: float = 50
    """The animals in a unit of fair habitat."""
    times: int = 1
    """How many times as large the region and the sample are."""
    as_weights: bool = False
    """Give each unit's weight, and not the strata's sizes."""

    def simulate(self, rng: np.random.Generator) -> Simulation:
        sizes, surveyed = (self.times * np.array(n) for n in (_UNITS, _SURVEYED[self.percent]))
        stratum = np.repeat(np.arange(3), sizes)
        animals = rng.poisson(rng.gamma(3, self.mean * np.array(_RICHNESS)[stratum] / 3))
        animals = animals.clip(max=1) if self.method == "detections" else animals
        chosen = np.concatenate(
            [rng.choice(np.flatnonzero(stratum == k), surveyed[k], replace=False) for k in range(3)]
        )
        units = sizes[stratum[chosen]]
        table = pl.DataFrame({"sample": chosen, "stratum": np.array(_NAMES)[stratum[chosen]]})
        if self.as_weights:
            weight = units / surveyed[stratum[chosen]]
            table = table.with_columns(pl.Series(simbench.WEIGHT, weight))
        elif self.method == "lines":
            table = table.with_columns(area=units * _STRIP_HECTARES)
        else:
            table = table.with_columns(stratum_units=units)
        totals = [animals.sum(), *np.bincount(stratum, animals)]
        truth = {"N_region": Truth(totals, np.array([None, *_NAMES]))}
        if self.method != "lines":
            name = "occupied_total" if self.method == "detections" else "N_total"
            truth[name] = Truth(animals[chosen].sum())
        return Simulation(self._surveyed(table, animals[chosen], rng), truth)

    def _surveyed(self, table: pl.DataFrame, n: Ints, rng: np.random.Generator) -> pl.DataFrame:
        if self.method == "passes":
            catches = rng.multinomial(n, [0.5, 0.25, 0.125, 0.125]).T
            return table.with_columns(pl.Series(f"pass{k + 1}", catches[k]) for k in range(3))
        if self.method in ("visits", "detections"):
            return table.with_columns(pl.Series(f"y{k}", rng.binomial(n, 0.5)) for k in range(1, 5))
        if self.method == "lines":
            distance = rng.uniform(0, _W, n.sum())
            found = pl.DataFrame(
                {"sample": table["sample"].to_numpy().repeat(n), "distance": distance}
            )
            found = found.filter(rng.random(n.sum()) < np.exp(-((distance / _SIGMA) ** 2) / 2))
            return table.join(found, "sample", how="left", maintain_order="left").with_columns(
                effort=1.0
            )
        counted, caught = (special.expit(rng.normal(mean, 0.3, len(n))) for mean in (0, -0.4))
        marked = rng.binomial(n, caught)
        captures = {
            "marked": marked,
            "recaptured": rng.binomial(marked, caught),
            "unmarked": rng.binomial(n - marked, caught),
        }
        is_fished = pl.Series(rng.permutation(len(n)) < max(len(n) / 3, 20))
        return table.with_columns(
            *(pl.when(is_fished).then(pl.Series(v)).alias(name) for name, v in captures.items()),
            count=rng.binomial(n, counted),
        )


_BY_STRATUM = {"abundance": "stratum"}
_CLUMPED = _BY_STRATUM | {"distribution": "negative_binomial"}
_LINES = {"transect": "line", "w": _W}
_CASES: dict[str, tuple[dict[str, Any], str, dict[str, Any]]] = {
    "removal": ({"method": "passes"}, "removal", _BY_STRATUM),
    "removal_mle": ({"method": "passes"}, "removal", _BY_STRATUM | {"engine": "mle"}),
    "removal_weights": ({"method": "passes", "as_weights": True}, "removal", {"engine": "mle"}),
    "n_mixture": ({"method": "visits", "mean": 5}, "n_mixture", _CLUMPED),
    "n_mixture_large": ({"method": "visits", "mean": 5, "times": 3}, "n_mixture", _CLUMPED),
    "n_mixture_mle": ({"method": "visits", "mean": 5}, "n_mixture", _CLUMPED | {"engine": "mle"}),
    "distance": ({"method": "lines", "mean": 8}, "distance", _LINES),
    "distance_mle": ({"method": "lines", "mean": 8}, "distance", _LINES | {"engine": "mle"}),
    "pooled": ({"method": "snorkel"}, "pooled", _BY_STRATUM),
    "occupancy": ({"method": "detections", "mean": 1}, "occupancy", {"occupancy": "stratum"}),
}


def main() -> None:
    numbers = [int(word) for word in sys.argv[1:] if word.isdigit()]
    replicates, seed = [*numbers, *(1000, 2026)[len(numbers) :]]
    for name in [word for word in sys.argv[1:] if not word.isdigit()] or _CASES:
        parameters, estimator, options = _CASES[name]
        for percent in _SURVEYED:
            study = {
                "scenario": {"use": "basin", **parameters, "percent": percent},
                "estimators": {estimator: options},
            }
            results = simbench.run(
                study, plugins=[Basin], replicates=replicates, seed=seed, out="results/regions"
            )
            rows = results.estimates.lazy().filter(quantity="N_region").collect()
            truth = pl.col("truth")
            covers = (pl.col("lower_95") <= truth) & (truth <= pl.col("upper_95"))
            whole = rows.filter(pl.col("unit").is_null())
            bias = whole["estimate"].sum() / whole["truth"].sum() - 1
            error = (whole["estimate"] / whole["truth"] - 1).to_numpy()
            too_low = (whole["upper_95"] < whole["truth"]).to_numpy().mean()
            at_sites = results.estimates.lazy().filter(pl.col("quantity").str.ends_with("_total"))
            sums = at_sites.drop_nulls("truth").select("estimate", "truth").sum().collect().row(0)
            own = f" ({sums[0] / sums[1] - 1:+.1%} at the surveyed sites)" if sums[1] else ""
            print(
                f"{name}, {percent}% surveyed: {(results.fits['status'] == 'ok').sum()} fits ok; "
                f"median error {np.median(error):+.1%}, bias {bias:+.1%}{own}; coverage "
                f"{whole.select(covers.mean()).item():.3f} ({too_low:.3f} too low), and of single "
                f"strata {rows.drop_nulls('unit').select(covers.mean()).item():.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
