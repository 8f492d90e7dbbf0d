"""Compare `smc` with long runs of plain NumPyro NUTS, on ridges.

The NUTS models are written apart from the estimators. `smc` runs 20 times as it does in a study,
and the table gives the share of NUTS draws below its quantiles of p_det: the mean over the runs,
and the largest miss of any run. NUTS crosses too seldom between two modes to be their yardstick,
so the tests check those by quadrature.
"""

import sys

import numpy as np

from other_programs import plain_numpyro
from simbench import Survey
from simbench.inference import diagnose
from simbench.plugins.registry import Registry
from simbench_scenarios.generators.distance_removal import DistanceRemoval
from simbench_scenarios.generators.time_to_detection import TimeToDetection
from validation.kept import kept

RUNS, DRAWS = 20, 6000
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
CASES = {  # the scenario, the seed of its data, and the estimator's options
    "Weibull ridge": (
        TimeToDetection(family="weibull", mixture=True, p_det=0.5),
        1,
        {"family": "weibull", "mixture": True},
    ),
    "gamma ridge": (
        TimeToDetection(family="gamma", mixture=True),
        1,
        {"family": "gamma", "mixture": True},
    ),
    "lognormal ridge": (
        TimeToDetection(family="lognormal", mixture=True, peaked=True, p_det=0.65),
        1,
        {"family": "lognormal", "mixture": True},
    ),
    "combined ridge": (
        DistanceRemoval(perceptibility=0.4, availability=0.98, n_detections=400),
        1,
        {"perception": "combined"},
    ),
}


def main() -> None:
    print("levels", LEVELS)
    agree = [_compare(case) for case in CASES]
    sys.exit(0 if all(agree) else 1)


def _compare(case: str) -> bool:
    scenario, data_seed, options = CASES[case]
    table = scenario.simulate(np.random.default_rng(data_seed)).survey
    name = "distance_removal" if "perception" in options else "time_to_detection"
    estimator = Registry().estimators.get(name, case)(engine="smc", **options)
    draws = kept(
        lambda: plain_numpyro.run(plain_numpyro.model_of(table, options), DRAWS, 0.95),
        *(table.write_csv(), options, DRAWS),
    )
    ess = diagnose(np.stack(list(draws.values()))).ess
    ordered = np.sort(draws["p_det"], axis=None)

    shares = []
    for seed in range(RUNS):
        fit = estimator.fit(Survey(table), np.random.default_rng(seed))
        p_det = fit.estimates["p_det"]
        (lowest, highest), (low, high) = p_det.intervals[95], p_det.intervals[50]
        quantiles = np.ravel([lowest, low, p_det.estimate, high, highest])
        shares.append(ordered.searchsorted(quantiles) / ordered.size)
    misses = np.array(shares) - LEVELS
    z = misses.mean(axis=0) / np.sqrt(LEVELS * (1 - LEVELS) * (1 / ess + 1 / (1000 * RUNS)))
    print(
        f"{case}: NUTS effective size {ess:.0f}\n"
        f"  {np.mean(shares, axis=0).round(3)}, largest z {abs(z).max():.1f}, "
        f"largest miss {abs(misses).max():.3f}",
        flush=True,
    )
    return bool(abs(z).max() < 4)


if __name__ == "__main__":
    main()
