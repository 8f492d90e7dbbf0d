"""Error, coverage and false trends of the five everyday methods, when their assumptions hold.

Arguments name the methods to run, and a number the replicates. The targets are a median error
within 3%, coverage of 0.92 to 0.98, false trends in at most 0.08, and warnings in at most 0.1.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from simbench import NotApplicable, Survey
from simbench.plugins.registry import Registry
from simbench.scoring.matching import match


class Case(NamedTuple):
    method: str
    quantity: str
    parameters: dict[str, Any]
    options: dict[str, Any]


def _both_engines(method: str, quantity: str, parameters: Any, **options: Any) -> list[Case]:
    return [Case(method, quantity, parameters, options | {"engine": e}) for e in ("auto", "mle")]


_ONE_REACH = {"n_sites": 1, "lambda": 200, "distribution": "poisson"}
_TWO_CLASSES = {"N": 400, "n_occasions": 10, "p_det": 0.15, "easy_share": 0.4, "easy_p_det": 0.55}
_STEADY = {"annual_change": 0}
_PLAIN = _STEADY | {"year_sd": 0, "distribution": "poisson"}
CASES = [
    *_both_engines("removal", "N_total", {}),
    *_both_engines("removal", "lambda", {"distribution": "poisson"}),
    *(Case("removal", "N", _ONE_REACH, {"method": name}) for name in ("moran", "carle_strub")),
    Case("removal", "N", _ONE_REACH | {"n_passes": 4}, {"method": "schnute"}),
    *_both_engines("capture_recapture", "N", {}),
    *_both_engines("capture_recapture", "N", {"occasion_sd": 0.5}, capture_model="Mt"),
    *_both_engines("capture_recapture", "N", {"recapture_multiplier": 0.5}, capture_model="Mb"),
    *_both_engines("capture_recapture", "N", _TWO_CLASSES, capture_model="Mh"),
    *(Case("capture_recapture", "N", {}, {"capture_model": m}) for m in ("chao", "schnabel")),
    Case("capture_recapture", "N", {"n_occasions": 2, "N": 400}, {"capture_model": "chapman"}),
    *_both_engines("occupancy", "psi", {}),
    *_both_engines("occupancy", "psi", {"royle_nichols": True}, royle_nichols=True),
    *_both_engines(
        "occupancy",
        "psi",
        {"false_positive": 0.05, "n_sites": 200, "n_visits": 8, "p_det": 0.5},
        false_positive="1",
    ),
    *_both_engines("distance", "density", {}),
    *_both_engines("distance", "density", {"size": 2}),
    *_both_engines("distance", "density", {"transect": "point", "n_samples": 150}),
    *_both_engines("distance", "density", {"key": "hazard_rate"}, key="hazard_rate"),
    *_both_engines("distance", "density", {"size": 2}, distance_breaks=[0, 25, 50, 75, 100]),
    *_both_engines(
        "distance", "density", {"group_size": 3, "habitat_effect": 0.5}, abundance="habitat"
    ),
    Case("trend", "trend", _PLAIN, {"model": "fixed"}),
    Case("trend", "trend", _STEADY, {"engine": "mle"}),
    Case("trend", "trend", _PLAIN, {"engine": "mle"}),
    Case("trend", "annual_change", {"missing_prob": 0.2}, {"engine": "mle"}),
    Case("trend", "trend", _STEADY, {}),
]


def _trial(case: Case, replicate: int) -> dict[str, Any]:
    registry = Registry()
    scenario = registry.scenarios.get(case.method, "")(**case.parameters)
    estimator = registry.estimators.get(case.method, "")(**case.options)
    made = scenario.simulate(rng := np.random.default_rng([2026, replicate]))
    try:
        with threadpool_limits(1):
            fit = estimator.fit(Survey(made.survey), rng)
    except NotApplicable:
        return {"warned": True}
    if not fit.converged:
        return {"warned": True}
    found = match(case.quantity, fit.estimates[case.quantity], made.truth[case.quantity])
    estimate, truth, low, high = (
        found.column(name)[0] for name in ("estimate", "truth", "lower_95", "upper_95")
    )
    error = 100 * (estimate / truth - 1) if truth else np.nan
    return {"error": error, "covered": bool(low <= truth <= high), "warned": bool(fit.warnings)}


def main() -> None:
    replicates = next((int(word) for word in sys.argv[1:] if word.isdigit()), 500)
    methods = [word for word in sys.argv[1:] if not word.isdigit()]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for case in (case for case in CASES if case.method in methods or not methods):
            rows = pool.map(partial(_trial, case), range(replicates), chunksize=10)
            trials = pl.DataFrame(rows, infer_schema_length=None)
            covered, warned = trials.select(pl.col("covered", "warned").mean()).row(0)
            print(
                f"{case.method} {case.quantity} {case.parameters} {case.options}: "
                f"{trials['covered'].count()} ok; median error {trials['error'].median():+.1f}%, "
                f"coverage {covered:.3f}, warned {warned:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
