"""The whole block G run beside JAGS on the same data. It needs 2 idle cores.

simbench is charged for everything: starting Python and Ray, compiling from an empty cache,
simulating, scoring and writing. JAGS fits the first replicate of the two extreme cells with every
estimator, at the published chain lengths, and is not charged for summarising or saving draws.
"""

import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import simbench
from benchmarks.process_tree import measure
from simbench.inference import diagnose
from simbench.run.identity import generator
from simbench.study.plan import Pairing, load_study
from validation.jags import JagsRun
from validation.jags_double_sampling import fit_in_jags

WORKERS = 2


def main() -> None:
    study = load_study("blockG")
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "results")
        command = [sys.executable, "-m", "simbench", "run", "blockG", f"--workers={WORKERS}"]
        usage = measure([*command, f"--out={out}"], {"NUMBA_CACHE_DIR": scratch})
        results = simbench.load(out)
        fits, estimates = results.fits, results.estimates.filter(replicate=1, quantity="beta")

    def in_jags(pairing: Pairing) -> JagsRun:
        scenario = pairing.cell.scenario
        survey = scenario.plugin.simulate(generator(study.seed, 1, scenario)).survey
        return fit_in_jags(survey, pairing.label)

    print("\nJAGS: CPU seconds, least effective size, largest gap in beta from simbench (sds)")
    seconds = []
    pairings = [pairing for pairing in study.pairings if pairing.cell.label in ("s6", "s21")]
    with ThreadPoolExecutor(WORKERS) as pool:
        for pairing, run in zip(pairings, pool.map(in_jags, pairings), strict=True):
            ours, beta = (
                estimates.filter(cell=pairing.cell.label, estimator=pairing.label),
                run.node("beta"),
            )
            gap = abs(ours["mean"].to_numpy() - beta.mean(axis=(1, 2))) / beta.std(axis=(1, 2))
            ess = diagnose(np.concatenate([beta, run.node("sigma_site")])).ess
            name = f"{pairing.cell.label:4} {pairing.label:16}"
            print(f"{name} {run.cpu_seconds:6.1f} {ess:6.0f} {gap.max():5.2f}")
            seconds.append(run.cpu_seconds)

    each = usage.cpu_seconds / len(fits)
    print(
        f"\nsimbench: {len(fits)} fits in {usage.wall_seconds:.0f} s, "
        f"{usage.cpu_seconds:.0f} CPU s, peak {usage.peak_bytes / 1e9:.2f} GB, "
        f"median effective size {np.median(fits['ess']):.0f}\n"
        f"CPU seconds a fit: JAGS {np.mean(seconds):.1f}, simbench {each:.3f}\n"
        f"ratio {np.mean(seconds) / each:.0f} (target 200)"
    )


if __name__ == "__main__":
    main()
