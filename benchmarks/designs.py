"""`simbench design` against closed forms and against a grid; then the bundled designs' times.

Each closed-form case runs with 20 seeds. A grid tries evenly spaced designs with equal replicates,
and takes the cheapest that meets the target. It is given the spacing and the number of replicates
that reach the search's accuracy with the fewest fits; its metrics are drawn from their exact
sampling distributions. The argument `cases` or `bundled` runs one part.
"""

import itertools
import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import stats

import simbench
from benchmarks.process_tree import measure
from other_programs.closed_forms import CASES, solve, t_power
from simbench.study.files import bundled

SEEDS = range(101, 121)
GRIDS = 300


def main() -> None:
    parts, passed = sys.argv[1:] or ["cases", "bundled"], True
    if "cases" in parts:
        passed = all([_closed_form(case) for case in CASES])  # noqa: C419
    for name in bundled("design") if "bundled" in parts else ():
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch, "results")
            usage = measure("design", name, out=out)
            fits = simbench.load(out).answer["fits"]
        print(f"{name}: {fits} fits, {usage.wall_seconds:.0f} s, {usage.peak_bytes / 1e9:.2f} GB")
    sys.exit(0 if passed else 1)


def _closed_form(case: str) -> bool:
    best = CASES[case][1]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        answers = list(pool.map(_solve, itertools.repeat(case), SEEDS))
    ratios = np.array([answer["cost"] for answer in answers]) / best
    covered = sum(answer["cost_range"][0] <= best <= answer["cost_range"][1] for answer in answers)
    fits, accuracy = np.mean([answer["fits"] for answer in answers]), _accuracy(ratios)
    grid = _grid_fits(case, accuracy)
    print(
        f"{case}: {ratios.min():.3f} to {ratios.max():.3f} times the least cost, {best}; "
        f"{covered} of {len(answers)} ranges hold it\n  error {accuracy:.1%} from {fits:.0f} fits; "
        f"a grid needs {grid}, ratio {grid / fits:.1f} (target 5)",
        flush=True,
    )
    enough = stats.binom.ppf(0.01, len(answers), 0.95)
    return bool(abs(ratios - 1).max() <= 0.1 and covered >= enough)


def _solve(case: str, seed: int) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        return solve(case, seed, scratch)


def _accuracy(ratios: np.ndarray) -> float:
    return float(np.sqrt((np.log(ratios) ** 2).mean()))


def _grid_fits(case: str, accuracy: float) -> int:
    """Each trial shifts the grid at random, so that no point falls on the answer by luck."""
    (keys, best), rng = CASES[case], np.random.default_rng(1)
    low, high = np.log([keys["search"]["sites"][end] for end in ("min", "max")])
    is_nested = "visits" in keys["search"]
    visits = np.array([1, 2, 4, 8, 16] if is_nested else [1])[:, None, None]
    sizes = itertools.product(np.geomspace(10, 300, 16), np.geomspace(50, 50_000, 30))
    for points, replicates in sorted(np.rint([*sizes]).astype(int).tolist(), key=np.prod):
        places = (np.arange(points)[:, None] + rng.random(GRIDS)) / points
        sites = np.rint(np.exp(low + (high - low) * places))[None]
        if case == "power of a t test":
            power = np.nan_to_num([t_power(n) for n in np.unique(sites)], nan=1.0).clip(0, 1)
            meets = rng.binomial(replicates, power[np.unique(sites, return_inverse=True)[1]])
            meets = meets >= 0.8 * replicates
        else:
            variance = ((0.25 if is_nested else 0) + 1 / visits) / sites
            meets = variance * rng.chisquare(replicates, variance.shape) / replicates <= 0.05**2
        costs = np.where(meets, sites * ((9 if is_nested else 0) + visits), np.inf).min(axis=(0, 1))
        if _accuracy(costs / best) <= accuracy:
            return points * replicates * visits.size
    raise RuntimeError("no grid was accurate enough")


if __name__ == "__main__":
    main()
