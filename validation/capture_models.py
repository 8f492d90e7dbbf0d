"""Compare `simbench fit` with JAGS under every capture model, on freshly simulated data.

The reference posteriors cover only Mt, and not the capture probabilities.
"""

import sys

import numpy as np
import polars as pl

import simbench
from other_programs.jags_double_sampling import fit_in_jags
from simbench_scenarios.generators.double_sampling import DoubleSampling
from validation.kept import kept

CASES = [
    ("integrated", "M0"),
    ("integrated", "Mt"),
    ("integrated", "Mb"),
    ("integrated_2022", "Mt"),
]
NODES = {
    "beta": "beta",
    "sigma_site": "sigma_site",
    "N_train": "N",
    "p1": "p1",
    "p2": "p2",
    "c": "c",
}


def main() -> None:
    scenario = DoubleSampling(capture_model="Mb", recapture_multiplier=0.7, n_pred=20)
    survey = scenario.simulate(np.random.default_rng(1)).survey
    agree = True
    print("Largest gap between posterior means, in posterior sds; range of the ratio of sds")
    for name, model in CASES:
        theirs = _in_jags(survey, name, model)
        estimates = simbench.fit(survey, name, options={"capture_model": model}).estimates
        for quantity, node in NODES.items():
            ours, draws = estimates.filter(quantity=quantity), theirs[node]
            if len(ours):
                # N is a whole number, and is often all but certain.
                least = 0.5 if node == "N" else 0
                sd = draws.std(axis=(1, 2)).clip(min=least)
                gap = (abs(ours["mean"].to_numpy() - draws.mean(axis=(1, 2))) / sd).max()
                ratio = ours["sd"].to_numpy().clip(min=least) / sd
                case = f"{name:16} {model} {quantity:11}"
                print(f"{case} {gap:.3f}  {ratio.min():.2f} to {ratio.max():.2f}")
                agree &= gap < 0.2
    sys.exit(0 if agree else 1)


def _in_jags(survey: pl.DataFrame, estimator: str, model: str) -> dict[str, np.ndarray]:
    def draws() -> dict[str, np.ndarray]:
        run = fit_in_jags(survey, estimator, capture_model=model, save=[*NODES.values()])
        return {node: run.node(node) for node in NODES.values()}

    return kept(draws, survey.write_csv(), estimator, model, NODES)


if __name__ == "__main__":
    main()
