"""Compare the seven `augmented` models with JAGS runs that have a node for every animal.

Those mix slowly, so the survey is small and the chains are long. The table gives the largest gap
between posterior means of N, in sds and in Monte Carlo errors, and the range of the ratio of sds.
"""

import inspect
import sys

import numpy as np

import simbench
from other_programs import jags_peers
from simbench.inference import diagnose
from simbench_scenarios.generators.pool_riffle import PoolRiffle
from validation.kept import kept

MODELS = ("1", "2", "3", "1b", "2b", "3b", "4b")
ADDED, ITERATIONS, ESS = 40, 60_000, 20_000


def main() -> None:
    agree = [_compare(model) for model in MODELS]
    sys.exit(0 if all(agree) else 1)


def _compare(model: str) -> bool:
    scenario = PoolRiffle(n_reaches=2, n_pred_reaches=0, fast_per_reach=2, pool_abundance=20.0)
    table = scenario.simulate(np.random.default_rng(1)).survey
    draws = kept(
        lambda: {"N": jags_peers.augmented(table, model, ADDED, ITERATIONS).node("N")},
        *(table.write_csv(), model, ADDED, ITERATIONS, inspect.getsource(jags_peers)),
    )["N"]
    fit = simbench.fit(table, "augmented", options={"model": model, "augment": ADDED, "ess": ESS})
    ours, sd = fit.estimates.filter(quantity="N_train"), draws.std(axis=(1, 2))
    ess = np.array([diagnose(chains[None]).ess for chains in draws])
    gap = abs(ours["mean"].to_numpy() - draws.mean(axis=(1, 2))) / sd
    z, ratio = gap / np.sqrt(1 / ess + 1 / ESS), ours["sd"].to_numpy() / sd
    print(
        f"{model:2}: gap {gap.max():.3f} sd, z {z.max():.1f}; sds {ratio.min():.2f} to "
        f"{ratio.max():.2f} of JAGS's, whose least effective size is {ess.min():.0f}",
        flush=True,
    )
    return bool(z.max() < 4)


if __name__ == "__main__":
    main()
