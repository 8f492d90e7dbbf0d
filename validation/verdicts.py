"""How often does a cell have a `best` when none is, and when one has half the error?

Each case is a study of made-up estimates, whose errors are drawn directly and then scored and
judged as `simbench score` would. An argument gives the number of cells, and a second one the seed.
"""

import sys
import tempfile
from collections.abc import Callable

import numpy as np
import polars as pl

import simbench
from simbench import Floats

Errors = Callable[[np.random.Generator, tuple[int, ...]], Floats]
"""Gives errors shaped (estimators, cells, replicates)."""

_TRUTH = 10.0
_METRICS = ("median_ape", "rmse", "mae", "bias", "coverage_95")


def _independent(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    return rng.normal(size=shape)


def _correlated(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    return 0.95 * rng.normal(size=shape[1:]) + 0.3 * rng.normal(size=shape)


def _skewed(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    return rng.lognormal(0, 0.8, shape) - 1


def share_with_a_best(errors: Floats, metrics: tuple[str, ...], label: str | None) -> list[float]:
    """By metric, the share of cells in which that estimator, or any, is the best."""
    estimator, cell, replicate = np.indices(errors.shape).reshape(3, -1)
    table = pl.DataFrame({"estimator": estimator, "cell": cell, "replicate": replicate})
    table = table.with_columns(estimate=_TRUTH + errors.ravel(), se=1.0)
    shares = []
    with tempfile.TemporaryDirectory() as folder:
        results = simbench.score(table, truth=_TRUTH, out=folder, judge=metrics[0])
        for metric in metrics:
            if metric != metrics[0]:
                simbench.report(folder, formats=(), judge=metric)
            best = results.verdict.filter(standing="best")
            shares.append(len(best.filter(estimator=label) if label else best) / errors.shape[1])
    return shares


def main() -> None:
    cells, seed = [*map(int, sys.argv[1:]), *(1000, 2026)[len(sys.argv) - 1 :]]
    rng = np.random.default_rng(seed)
    laws: dict[str, Errors] = {
        "independent": _independent,
        "correlated": _correlated,
        "skewed": _skewed,
    }
    for name, law in laws.items():
        for estimators, replicates in ((2, 10), (2, 100), (4, 100), (8, 100)):
            errors = law(rng, (estimators, cells, replicates))
            case = f"{estimators} estimators, {replicates} replicates, {name} errors"
            found = zip(_METRICS, share_with_a_best(errors, _METRICS, None), strict=True)
            print(f"{case}, all alike:", ", ".join(f"{n} {x:.3f}" for n, x in found), flush=True)
            if replicates == 100:
                errors[0] /= 2
                found = zip(_METRICS, share_with_a_best(errors, _METRICS[:3], "0"), strict=False)
                print(
                    f"{case}, one with half:",
                    ", ".join(f"{n} {x:.3f}" for n, x in found),
                    flush=True,
                )


if __name__ == "__main__":
    main()
