"""Whole studies beside JAGS, Stan and plain NumPyro. It needs 2 idle cores.

simbench is charged for everything: starting Python and Ray, compiling into caches that begin empty,
simulating, scoring, writing and reporting. A peer fits one data set with each of a study's models,
and is charged for sampling alone. A plain `MCMC.run` compiles again for every data set, so that
cost is shown too. Arguments name the cases to run, or a new folder in which to keep their results.
"""

import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import simbench
from benchmarks import peers
from benchmarks.process_tree import Usage, measure
from simbench.study.plan import load_study


class Case(NamedTuple):
    """A study, or only one `cell` of it; and for each peer the estimators that it fits there."""

    study: str
    cell: str = ""
    peers: Mapping[str, tuple[str, ...]] = {}
    is_whole: bool = True


def _removal(*estimators: str) -> dict[str, tuple[str, ...]]:
    return dict.fromkeys(("NumPyro", "Stan"), estimators)


_BOTH = ("integrated", "external")
CASES = {
    "blockG": Case("blockG", "s21", {"JAGS": (*_BOTH, "integrated_2022"), "NumPyro": _BOTH[:1]}),
    **{f"block{letter}": Case(f"block{letter}") for letter in "HABCDEF"},
    "s12": Case("blockD", "s12", {"JAGS": _BOTH}, is_whole=False),
    "s13": Case("blockE", "s13", {"JAGS": _BOTH}, is_whole=False),
    "ttdd_family": Case(
        "ttdd_family",
        "gamma_mix/p_det=0.8",
        _removal("exponential", "gamma", "weibull", "lognormal"),
    ),
    "ttdd_mixture": Case(
        "ttdd_mixture", "weibull_mix/p_det=0.8", _removal("mixture", "no_mixture")
    ),
    "perception": Case(
        "perception",
        "event/availability=0.83/n_detections=800/perceptibility=0.65",
        _removal("state", "event", "combined"),
    ),
}
# Also run on one worker: the first from empty caches, and the second from those it left.
ALONE = ("blockG", "blockH")


def main() -> None:
    print(f"simbench --help: {min(_help_seconds() for _ in range(5)):.2f} s")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(next((word for word in sys.argv[1:] if word not in CASES), scratch))
        wanted = {name: case for name, case in CASES.items() if name in sys.argv[1:]}
        total = 0.0
        for name, case in (wanted or CASES).items():
            usage = _run(case, 2, folder / name, Path(scratch, "caches"))
            results = simbench.load(folder / name)
            total += usage.wall_seconds if case.is_whole else 0
            each, ess = _cost(name, usage, results)
            if case.peers:
                _beside_peers(case, each, ess)
            if name in ALONE:
                _beside_one_worker(case, usage, results, Path(scratch))
        print(f"\nAll the whole studies, one after another: {total / 60:.1f} minutes")


def _help_seconds() -> float:
    start = time.monotonic()
    subprocess.run([sys.executable, "-m", "simbench", "--help"], capture_output=True, check=True)
    return time.monotonic() - start


def _run(case: Case, workers: int, out: Path, caches: Path) -> Usage:
    places = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(caches))
    cells = [] if case.is_whole else [f"--cells={case.cell}"]
    return measure("run", case.study, f"--workers={workers}", *cells, out=out, environment=places)


def _beside_one_worker(case: Case, usage: Usage, results: simbench.Results, scratch: Path) -> None:
    """Where two busy cores slow each other, the same fits take more CPU time on two workers."""
    out = scratch / "alone" / case.study
    alone = _run(case, 1, out, scratch / "own").wall_seconds
    slower = results.fits["seconds"].sum() / simbench.load(out).fits["seconds"].sum()
    print(
        f"  1 worker: {alone:.0f} s; speed-up {alone / usage.wall_seconds:.2f}; "
        f"on 2, the fits took {slower:.2f} times the CPU time",
        flush=True,
    )


def _cost(name: str, usage: Usage, results: simbench.Results) -> tuple[float, float]:
    """Print a run's costs. Return the CPU seconds of a fit, and its median effective size."""
    fits = results.fits
    each, ess = usage.cpu_seconds / len(fits), float(np.median(fits["ess"]))
    print(
        f"\n{name}: {len(fits)} fits in {usage.wall_seconds:.0f} s, peak "
        f"{usage.peak_bytes / 1e9:.1f} GB; first words at {usage.first_words:.1f} s, first fit at "
        f"{usage.first_fit:.1f} s\n  simbench {each:7.3f} CPU s a fit, "
        f"{fits['seconds'].sum() / usage.cpu_seconds:.0%} of it in fits; effective size {ess:.0f}, "
        f"{1000 * each / ess:.3f} ms an effective draw",
        flush=True,
    )
    return each, ess


def _beside_peers(case: Case, each: float, ess: float) -> None:
    table = simbench.simulate(case.study, cell=case.cell).survey
    plugins = {p.label: p.estimator for p in load_study(case.study, cells=[case.cell]).pairings}
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, spawn, max_tasks_per_child=1) as pool:
        runs = {
            peer: [
                pool.submit(peers.fit, peer, table, plugins[n].name, plugins[n].settings)
                for n in labels
            ]
            for peer, labels in case.peers.items()
        }
        for peer, futures in runs.items():
            seconds, compiling, reached = np.array([run.result() for run in futures]).T
            draw, whole = (seconds / reached).mean(), (seconds + compiling).mean()
            line = (
                f"  {peer:8} {seconds.mean():7.1f} CPU s a fit, ratio {seconds.mean() / each:.0f}; "
                f"{1000 * draw:.1f} ms an effective draw, ratio {draw * ess / each:.0f}"
            )
            if compiling.any():
                line += f"; with compiling {whole:.1f} s, ratio {whole / each:.0f}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
