"""One data set fitted by JAGS, Stan or plain NumPyro, with the same model as simbench's."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

import simbench
from benchmarks import stan
from other_programs import plain_numpyro
from other_programs.jags_double_sampling import fit_in_jags
from simbench.inference import diagnose


class Cost(NamedTuple):
    """CPU seconds without compiling and for it, and the least effective size of a parameter."""

    seconds: float
    compiling: float
    ess: float


def fit(peer: str, table: pl.DataFrame, estimator: str, options: Mapping[str, Any]) -> Cost:
    """JAGS runs the published chain lengths, and the others their defaults in four chains."""
    if peer == "JAGS":
        run = fit_in_jags(table, estimator)
        draws = np.concatenate([run.node("beta"), run.node("sigma_site")])
        return Cost(run.cpu_seconds, 0, diagnose(draws).ess)
    if peer == "Stan":
        by_name, seconds = stan.run(table, options)
        return Cost(seconds, 0, _ess(by_name))
    if "family" in options:
        return _in_jax(lambda: _ess(plain_numpyro.run(plain_numpyro.model_of(table, options))))
    # NUTS needs N and the choice of terms summed out, which this engine does for NumPyro's MCMC.
    nuts = {"engine": "nuts", "ess": 1000}
    return _in_jax(lambda: simbench.fit(table, estimator, options=nuts).fits["ess"][0])


def _ess(draws: Mapping[str, simbench.Floats]) -> float:
    return diagnose(np.stack(list(draws.values()))).ess


def _in_jax(sample: Callable[[], float]) -> Cost:
    """JAX reports when it traces, lowers and compiles. Those spans can lie within each other."""
    spans: list[tuple[float, float]] = []

    def note(event: str, start: float, stop: float, **_: object) -> None:
        if "/compile/" in event:
            spans.append((start, stop))

    jax.monitoring.register_event_time_span_listener(note)
    wall, cpu = time.time(), time.process_time()
    ess = sample()
    wall, cpu = time.time() - wall, time.process_time() - cpu
    compiling = reached = 0.0
    for start, stop in sorted(spans):
        compiling, reached = compiling + max(stop - max(start, reached), 0), max(reached, stop)
    sampling = min(wall - compiling, cpu)
    return Cost(sampling, cpu - sampling, ess)
