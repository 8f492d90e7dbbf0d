"""Whole point-count studies beside a plain NumPyro `MCMC.run`. It needs 2 idle cores.

simbench is charged for everything: starting up, compiling from an empty cache, simulating,
PSIS-LOO, scoring and writing. NumPyro fits one data set with each of the study's models, with
chains of the length that reaches simbench's median effective size, and is charged for `MCMC.run`
alone. Name a new folder as the argument to keep the results.
"""

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import simbench
from benchmarks import plain_numpyro
from benchmarks.process_tree import measure
from simbench.run.identity import generator
from simbench.study.plan import Pairing, load_study

WORKERS = 2
CELLS = {
    "ttdd_family": "gamma_mix/p_det=0.8",
    "perception": "event/availability=0.83/n_detections=800/perceptibility=0.65",
}


def main() -> None:
    for name, cell in CELLS.items():
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(sys.argv[1] if sys.argv[1:] else scratch, name)
            if out.exists():
                sys.exit(f"{out} exists, and its fits would be reused. Name a new folder.")
            command = [sys.executable, "-m", "simbench", "run", name, f"--workers={WORKERS}"]
            usage = measure([*command, f"--out={out}"], {"XDG_CACHE_HOME": scratch})
            fits = simbench.load(out).fits
        ess, each = float(np.median(fits["ess"])), usage.cpu_seconds / len(fits)
        pairings = load_study(name, cells=[cell]).pairings
        with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")) as pool:
            plain = list(pool.map(_plain, pairings, [ess] * len(pairings)))
        print(f"\n{name}: plain NumPyro's effective size and CPU seconds")
        for pairing, (reached, seconds) in zip(pairings, plain, strict=True):
            print(f"  {pairing.label:12} {reached:5.0f} {seconds:5.1f}")
        theirs = np.mean([seconds for _, seconds in plain])
        print(
            f"simbench: {len(fits)} fits in {usage.wall_seconds:.0f} s, peak "
            f"{usage.peak_bytes / 1e9:.2f} GB, median effective size {ess:.0f}\n"
            f"CPU seconds a fit: NumPyro {theirs:.1f}, simbench {each:.3f}\n"
            f"ratio {theirs / each:.0f} (target 300)",
            flush=True,
        )


def _plain(pairing: Pairing, ess: float) -> tuple[float, float]:
    """A first run, which is not charged, finds how long the chains must be."""
    scenario = pairing.cell.scenario
    table = scenario.plugin.simulate(generator(1, 1, scenario)).survey
    _, reached, _ = plain_numpyro.run(plain_numpyro.model_of(table, pairing.estimator.settings))
    draws = round(1000 * ess / reached)
    return plain_numpyro.run(plain_numpyro.model_of(table, pairing.estimator.settings), draws)[1:]


if __name__ == "__main__":
    main()
