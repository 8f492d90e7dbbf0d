"""CPU time of a fit by each everyday method, once compiled, at 100 sites and at ten times as many.

Arguments name the methods to run.
"""

import resource
import sys
import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from simbench import Survey
from simbench.plugins.registry import Registry

_DATA_SETS = 20
_BOTH: list[dict[str, Any]] = [{"engine": "mle"}, {"engine": "auto"}]
METHODS = {
    "removal": ("n_sites", [*_BOTH, {"engine": "mle", "distribution": "poisson"}]),
    "capture_recapture": ("N", _BOTH),
    "occupancy": ("n_sites", _BOTH),
    "distance": ("n_samples", [*_BOTH, {"engine": "auto", "key": "hazard_rate"}]),
    "trend": ("n_sites", [{"model": "fixed"}]),
}


def milliseconds(method: str, parameters: dict[str, Any], options: dict[str, Any]) -> float:
    registry = Registry()
    scenario = registry.scenarios.get(method, "")(**parameters)
    estimator = registry.estimators.get(method, "")(**options)
    surveys = [scenario.simulate(np.random.default_rng(k)).survey for k in range(_DATA_SETS)]
    for _ in ("compiling", "timed"):
        with threadpool_limits(1):
            start = time.process_time()
            for seed, survey in enumerate(surveys):
                estimator.fit(Survey(survey), np.random.default_rng(seed))
    return 1000 * (time.process_time() - start) / _DATA_SETS


def main() -> None:
    for method in sys.argv[1:] or METHODS:
        size, variants = METHODS[method]
        for options in variants:
            small, large = (milliseconds(method, {size: n}, options) for n in (100, 1000))
            print(
                f"{method} {options}: {small:.0f} ms; {large / small:.1f} times that at 1,000",
                flush=True,
            )
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


if __name__ == "__main__":
    main()
