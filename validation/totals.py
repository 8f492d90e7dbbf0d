"""Do predicted totals cover the truth, and how often does a fit warn when nothing is wrong?

Each case draws a survey for which the method's assumptions hold, fits it as a user would, and
predicts rows that it has not seen. Arguments name the cases to run, and a number the replicates.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import polars as pl
from scipy import special

import simbench
from simbench import Floats, Scenario
from simbench_scenarios.generators.double_sampling import DoubleSampling
from simbench_scenarios.generators.dual_gear import DualGearSites
from simbench_scenarios.generators.pool_riffle import PoolRiffle

Made = tuple[pl.DataFrame, pl.DataFrame, float]
"""A survey, new rows, and their true total."""

_SITES, _NEW_SITES, _REGIONS = 120, 300, 15
_TIMES, _BANDS = (0, 3, 5, 10), (0, 30, 60, 100)


def _sites(rng: np.random.Generator, region_sd: float) -> tuple[pl.DataFrame, Floats]:
    """Surveyed sites and then new ones, half of which are in new regions; and their predictor."""
    elevation = rng.uniform(200, 1200, _SITES + _NEW_SITES)
    region = np.append(np.arange(_SITES) % _REGIONS, np.arange(_NEW_SITES) % (2 * _REGIONS))
    effect = rng.normal(0, region_sd, 2 * _REGIONS)[region]
    table = pl.DataFrame({"elevation": elevation} | ({"region": region} if region_sd else {}))
    return table, (700 - elevation) / 600 + effect


def _made(table: pl.DataFrame, counts: Any, expected: Floats) -> Made:
    columns = {f"y{k + 1}": column for k, column in enumerate(np.transpose(counts))}
    return table[:_SITES].with_columns(**columns), table[_SITES:], expected[_SITES:].sum()


def repeated_counts(
    rng: np.random.Generator, visits: int, p_det: float, size: float = 1e9, region_sd: float = 0
) -> Made:
    table, linear = _sites(rng, region_sd)
    mean = np.exp(1 + linear)
    animals = rng.poisson(rng.gamma(size, mean[:_SITES] / size))
    return _made(table, rng.binomial(animals[:, None], p_det, (_SITES, visits)), mean)


def detections(rng: np.random.Generator) -> Made:
    table, linear = _sites(rng, 0)
    psi = special.expit(0.3 + 2 * linear)
    chance = 0.4 * (rng.random(_SITES) < psi[:_SITES])
    return _made(table, rng.binomial(1, chance[:, None], (_SITES, 4)), psi)


def point_counts(rng: np.random.Generator, has_distance: bool, size: float = 1e9) -> Made:
    table, linear = _sites(rng, 0)
    mean = np.exp(1.5 + linear)
    site = np.repeat(np.arange(_SITES), rng.poisson(rng.gamma(size, mean[:_SITES] / size)))
    time, distance = rng.exponential(4, len(site)), 100 * np.sqrt(rng.random(len(site)))
    is_seen = rng.random(len(site)) < np.exp(-((distance / 80) ** 2) * has_distance)
    edges = np.arange(_SITES + 1), _TIMES, _BANDS if has_distance else (0, 100)
    counts = np.histogramdd(np.column_stack([site, time, distance])[is_seen], edges)[0]
    return _made(table, counts.reshape(_SITES, -1).astype(int), mean)


def passes(rng: np.random.Generator) -> Made:
    table, linear = _sites(rng, 0)
    mean = np.exp(3 + linear)
    animals = rng.poisson(rng.gamma(3, mean[:_SITES] / 3))
    return _made(table, rng.multinomial(animals, [0.5, 0.25, 0.125, 0.125])[:, :3], mean)


def distances(rng: np.random.Generator) -> Made:
    table, linear = _sites(rng, 0)
    density = np.exp(0.5 + linear)
    site = np.repeat(np.arange(_SITES), rng.poisson(rng.gamma(3, np.pi * density[:_SITES] / 3)))
    distance = 100 * np.sqrt(rng.random(len(site)))
    is_seen = rng.random(len(site)) < np.exp(-((distance / 50) ** 2) / 2)
    seen = pl.DataFrame({"sample": site, "distance": distance}).filter(is_seen)
    points = table[:_SITES].with_columns(sample=np.arange(_SITES))
    return (
        points.join(seen, "sample", how="left", maintain_order="left"),
        table[_SITES:],
        density[_SITES:].sum(),
    )


def calibrated(rng: np.random.Generator, scenario: Scenario, second_gear: str) -> Made:
    made = scenario.simulate(rng)
    is_new = pl.col(second_gear).is_null()
    new = made.survey.filter(is_new & pl.col("count").is_not_null())
    truth: Any = made.truth["N_pred"]
    return made.survey.filter(~is_new), new, float(np.sum(truth.values))


@dataclass(frozen=True)
class Case:
    estimator: str
    simulate: Callable[[np.random.Generator], Made]
    options: dict[str, Any] = field(default_factory=dict)


def _cases() -> dict[str, Case]:
    slope, clumped = {"abundance": "elevation"}, {"distribution": "negative_binomial"}
    mixed = {"abundance": "elevation + (1 | region)"}
    timed = slope | {"counts": ["y1", "y2", "y3"], "time_breaks": _TIMES}
    banded = timed | {"counts": [f"y{k + 1}" for k in range(9)], "distance_breaks": _BANDS}
    visits = partial(repeated_counts, visits=3, p_det=0.5)
    once = partial(repeated_counts, visits=1, p_det=1)
    on_the_kit = {
        "n_mixture": Case("n_mixture", visits, slope),
        "n_mixture_clumped": Case("n_mixture", partial(visits, size=2), slope | clumped),
        "count_glm": Case("count_glm", once, slope),
        "count_glm_regions": Case("count_glm", partial(once, region_sd=0.4), mixed),
        "removal": Case("removal", passes, slope),
        "distance": Case("distance", distances, slope | {"transect": "point", "w": 100}),
        "occupancy": Case("occupancy", detections, {"occupancy": "elevation"}),
        "times": Case("time_to_detection", partial(point_counts, has_distance=False), timed),
        "times_clumped": Case(
            "time_to_detection", partial(point_counts, has_distance=False, size=2), timed | clumped
        ),
        "distances": Case("distance_removal", partial(point_counts, has_distance=True), banded),
    }
    by_mle = {
        f"{name}_mle": Case(case.estimator, case.simulate, case.options | {"engine": "mle"})
        for name, case in on_the_kit.items()
    }
    snorkelled = partial(calibrated, scenario=DoubleSampling(), second_gear="marked")
    # These two take the calibration units' abundance as known, so nearly every fish is caught.
    all_marked = partial(snorkelled, scenario=DoubleSampling(capture_beta=(200, 10)))
    all_caught = DualGearSites(n_pred_sites=50, capture_efficiency=1)
    shocked = partial(calibrated, scenario=all_caught, second_gear="pass1")
    pools = partial(calibrated, scenario=PoolRiffle(), second_gear="marked")
    for name in ("n_mixture_mle", "n_mixture_clumped_mle"):
        by_mle[name].options["bootstrap"] = 0
    return (
        on_the_kit
        | by_mle
        | {name: Case(name, snorkelled) for name in ("integrated", "pooled")}
        | {"external": Case("external", all_marked)}
        | {"beta_binomial": Case("beta_binomial", shocked), "augmented": Case("augmented", pools)}
    )


def _trial(name: str, replicate: int) -> dict[str, Any]:
    case = _cases()[name]
    survey, new, truth = case.simulate(np.random.default_rng([2026, replicate]))
    fit = simbench.fit(survey, case.estimator, options=case.options, seed=replicate)
    if fit.status != "ok":
        return {"warned": True, "warning": fit.status}
    total = simbench.predict(fit, new, seed=replicate).estimates.row(-1, named=True)
    return {
        "covered": total["lower_95"] <= truth <= total["upper_95"],
        "error": 100 * (total["estimate"] / truth - 1),
        "warned": bool(fit.warnings),
        "warning": fit.warnings[0][:70] if fit.warnings else None,
    }


def main() -> None:
    replicates = next((int(word) for word in sys.argv[1:] if word.isdigit()), 400)
    for name in [word for word in sys.argv[1:] if not word.isdigit()] or _cases():
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            trials = pl.DataFrame(
                pool.map(partial(_trial, name), range(replicates)), infer_schema_length=None
            )
        covered, warned = trials.select(pl.col("covered", "warned").mean()).row(0)
        print(
            f"{name}: {trials['covered'].count()} of {replicates} fits ok; coverage {covered:.3f}, "
            f"median error {trials['error'].median():+.1f}%, warned {warned:.3f}",
            flush=True,
        )
        if warned > 0.1:
            print(trials["warning"].drop_nulls().value_counts(sort=True).rows()[:3])


if __name__ == "__main__":
    main()
