"""`augmented` and `n_mixture` beside JAGS, for agreement and for speed; then the costly fits.

Speed is CPU time for each effective draw of the worst parameter. simbench's is that of a fit in
a study, with its quantiles, once compiled. JAGS's is that of its process. The arguments
`augmented`, `n_mixture`, `selection`, `trinity` and `pooled` run single parts.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

import simbench
from benchmarks.process_tree import measure
from other_programs import jags_peers
from other_programs.jags import JagsRun
from simbench.inference import diagnose
from simbench_estimators.augmented.estimator import Augmented
from simbench_estimators.n_mixture.estimator import NMixture
from simbench_scenarios.generators import dual_gear, n_mixture, pool_riffle

ADDED = 40
MEASURED = "width cross_section gradient wood pools undercut temperature visibility gravel rubble"


def main() -> None:
    parts = {
        "augmented": _augmented,
        "n_mixture": _n_mixture,
        "selection": _selection,
        "trinity": _trinity,
        "pooled": _pooled,
    }
    passed = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(0 if all(passed) else 1)


def _beside(
    name: str,
    estimator: simbench.Estimator,
    table: pl.DataFrame,
    run: JagsRun,
    nodes: dict[str, str],
) -> bool:
    """Print the largest gap between posterior means, in sds and in Monte Carlo errors."""
    seconds = []
    for seed in range(8):
        start = time.process_time()
        fit = estimator.fit(simbench.Survey(table), np.random.default_rng(seed))
        seconds.append((time.process_time() - start) / fit.ess)
    draws = np.concatenate([run.node(node) for node in nodes.values()])
    ours = np.concatenate([np.ravel(fit.estimates[quantity].mean) for quantity in nodes])
    ess = np.array([diagnose(chains[None]).ess for chains in draws])
    gap = abs(ours - draws.mean(axis=(1, 2))) / draws.std(axis=(1, 2))
    z = (gap / np.sqrt(1 / ess + 1 / fit.ess)).max()
    spread = np.concatenate([np.ravel(fit.estimates[quantity].sd) for quantity in nodes])
    spread /= draws.std(axis=(1, 2))
    theirs, each = run.cpu_seconds / ess.min(), np.mean(seconds[1:])
    print(
        f"{name}: gap {gap.max():.2f} sd, z {z:.1f}, sds {spread.min():.2f} to {spread.max():.2f} "
        f"of JAGS's; ms an effective draw: JAGS {1000 * theirs:.1f} "
        f"(effective size {ess.min():.0f}), simbench {1000 * each:.3f}; ratio "
        f"{theirs / each:.0f} (target 50)",
        flush=True,
    )
    return bool(z < 4.5)


def _in_pairs(function: Callable[..., JagsRun], cases: list) -> list[JagsRun]:
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(function, cases))


def _augmented() -> bool:
    """With a node for every animal JAGS mixes slowly, so the survey is small."""
    scenario = pool_riffle.PoolRiffle(
        n_reaches=2, n_pred_reaches=0, fast_per_reach=2, pool_abundance=20.0
    )
    table = scenario.simulate(np.random.default_rng(1)).survey
    models = "1", "2", "3", "1b", "2b", "3b", "4b"
    runs = _in_pairs(lambda model: jags_peers.augmented(table, model, ADDED, 30_000), models)
    agree = True
    for model, run in zip(models, runs, strict=True):
        estimator = Augmented(model=model, augment=ADDED)
        agree &= _beside(f"augmented {model}", estimator, table, run, {"N_train": "N"})
    return agree


def _n_mixture() -> bool:
    cases = [(2, 0.5), (3, 0.2), (3, 0.5), (3, 0.8), (5, 0.2), (5, 0.5)]
    made = (n_mixture.NMixture(trinity=False, n_samples=50, n_visits=k, p_det=p) for k, p in cases)
    tables = [scenario.simulate(np.random.default_rng(1)).survey for scenario in made]
    runs = _in_pairs(
        lambda table: jags_peers.n_mixture(table.select(r"^y\d$").to_numpy(), 60_000), tables
    )
    nodes = {"abundance": "log_lambda", "detection": "logit_p"}
    agree = True
    for (k, p), table, run in zip(cases, tables, runs, strict=True):
        agree &= _beside(f"n_mixture, {k} visits, p = {p}", NMixture(), table, run, nodes)
    return agree


def _whole(name: str, *arguments: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        usage = measure(*arguments, out=out)
        print(
            f"{name}: {usage.wall_seconds:.0f} s, peak {usage.peak_bytes / 1e9:.2f} GB", flush=True
        )
        results = simbench.load(out)
        return results.fits, results.estimates


def _selection() -> bool:
    """The main effects and squares of the paper's table 5, with snorkelers and the moon."""
    terms = [*MEASURED.split(), *(f"I({x}**2)" for x in ("temperature", "visibility", "pools"))]
    terms.append("small + large + two_snorkelers + full_moon + new_moon")
    with tempfile.TemporaryDirectory() as scratch:
        dual_gear.DualGearSites().simulate(np.random.default_rng(1)).survey.write_csv(
            path := Path(scratch, "sites.csv")
        )
        options = (
            "--estimator=beta_binomial",
            "--set=selection=true",
            f"--set=detection={' + '.join(terms)}",
        )
        fits, _ = _whole("all subsets of 18 terms", "fit", str(path), *options)
    return fits["status"][0] == "ok"


def _trinity() -> bool:
    options = "--cells=full", "--estimators=n_mixture", "--replicates=1", "--workers=1"
    fits, estimates = _whole("the full model of Som et al.", "run", "trinity", *options)
    effects = estimates.filter(pl.col("quantity").str.contains("abundance|detection|presence"))
    held = effects.select(pl.col("truth").is_between("lower_95", "upper_95")).to_series()
    print(
        f"  {fits['status'][0]}, effective size {fits['ess'][0]:.0f}; {held.sum()} of "
        f"{len(held)} 95% intervals hold the truth"
    )
    print(effects.filter(~held).select("quantity", "unit", "truth", "estimate", "sd"))
    return fits["status"][0] == "ok"


def _pooled() -> bool:
    options = "--cells=s6,s12,s13,s21", "--estimators=pooled", "--replicates=10", "--workers=1"
    fits, _ = _whole("pooled, in four cells", "run", "robust", *options)
    print(f"  {fits['seconds'].mean():.2f} CPU s a fit, with any compiling (target 3)")
    return set(fits["status"]) == {"ok"}


if __name__ == "__main__":
    main()
