"""Compare `smc` with long runs of plain NumPyro NUTS, on ridges and on a posterior with two modes.

The NUTS models are written apart from the estimators. `smc` runs 20 times as it does in a study,
and the table gives the share of NUTS draws below its quantiles of p_det, or of the parameter with
two modes: the mean over the runs, and the largest miss of any run.
"""

import sys

import numpy as np
from scipy import signal, stats

from benchmarks import plain_numpyro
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
    # Two modes are rare. Quadrature shows that this data set has them, in the event scale.
    "two modes": (
        DistanceRemoval(availability=0.98, perceptibility=0.05, n_detections=50),
        11,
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
    length = DRAWS * (10 if case == "two modes" else 1)  # NUTS seldom crosses between them
    draws = kept(
        lambda: plain_numpyro.run(plain_numpyro.model_of(table, options), length, 0.95),
        *(table.write_csv(), options, length),
    )
    ess = diagnose(np.stack(list(draws.values()))).ess
    quantity = "event" if case == "two modes" else "p_det"
    ordered = np.sort((np.log if quantity == "event" else np.asarray)(draws[quantity]), axis=None)

    shares = []
    for seed in range(RUNS):
        fit = estimator.fit(Survey(table), np.random.default_rng(seed))
        own = fit.estimates[quantity]
        (lowest, highest), (low, high) = own.intervals[95], own.intervals[50]
        quantiles = np.ravel([lowest, low, own.estimate, high, highest])
        shares.append(ordered.searchsorted(quantiles) / ordered.size)
    misses = np.array(shares) - LEVELS
    z = misses.mean(axis=0) / np.sqrt(LEVELS * (1 - LEVELS) * (1 / ess + 1 / (1000 * RUNS)))
    print(
        f"{case}: {_modes(ordered)} modes, NUTS effective size {ess:.0f}\n"
        f"  {np.mean(shares, axis=0).round(3)}, largest z {abs(z).max():.1f}, "
        f"largest miss {abs(misses).max():.3f}",
        flush=True,
    )
    return bool(abs(z).max() < 4)


def _modes(draws: np.ndarray) -> int:
    density = stats.gaussian_kde(draws[::5], 0.1)(np.linspace(draws[0] - 1, draws[-1] + 1, 300))
    return len(signal.find_peaks(density, prominence=0.2 * density.max())[0])


if __name__ == "__main__":
    main()
