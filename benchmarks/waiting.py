"""The waits that users meet most often, each beside a peer or beside a release in the same run.

    python -m benchmarks.waiting [small_fits] [first_fit] [random_effects] [studies] [compiling]

It needs R with glmmTMB, SIMBENCH_REFERENCE for the field data, and 2 idle cores.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from functools import cache
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

import simbench
from benchmarks.against_release import install_release
from benchmarks.process_tree import Usage, measure
from simbench_estimators.n_mixture.count_glm import CountGlm

_SMALL_STUDY = """
replicates = 1000
scenario = { use = "n_mixture", trinity = false, n_samples = 50, n_visits = 3, p_det = 0.5 }
estimators.n_mixture = { engine = "mle" }
"""
_OPTIM = """
set.seed(1); N <- 0:60; fits <- 200
seconds <- system.time(for (i in 1:fits) {
  y <- matrix(rbinom(150, rpois(50, 3), 0.5), 50)
  loss <- function(x) {
    terms <- matrix(dpois(N, exp(x[1])), 50, length(N), byrow = TRUE)
    for (j in 1:3) terms <- terms * outer(y[, j], N, dbinom, prob = plogis(x[2]))
    -sum(log(rowSums(terms)))
  }
  optim(c(0, 0), loss, method = "BFGS", hessian = TRUE)
})
cat(sum(seconds[1:2]) / fits)
"""
_TREND = "I(year - 1984) + (1 | plot) + (1 | year)"
_GLMM = f"""
counts <- read.csv("skylark.csv")
once <- function() sum(system.time(glmmTMB::glmmTMB(y1 ~ {_TREND}, counts, family = poisson))[1:2])
cat(median(replicate(7, once())))
"""
_STUDIES = {
    "A removal fit": ("ttdd_family", "--cells=gamma_mix/p_det=0.8", "--replicates=40"),
    "A fit of block G": ("blockG", "--cells=s6,s21", "--replicates=20"),
    "A pooled fit": ("robust", "--cells=s6", "--estimators=pooled", "--replicates=20"),
}


def small_fits() -> None:
    Path("small.toml").write_text(_SMALL_STUDY, encoding="utf-8")
    _command("checkout", "run", "small.toml", "--workers=1", "--replicates=20")
    seconds = _command("checkout", "run", "small.toml", "--workers=1")[0].cpu_seconds / 1000
    _report("N-mixture by mle, whole run, a fit", seconds, "R's optim", _r(_OPTIM))


def first_fit() -> None:
    def fit(version: str, abundance: str, caches: str) -> float:
        options = ("engine=mle", "bootstrap=0", f"abundance={abundance}", "detection=ivel + date")
        arguments = ("fit", _field("mallard.csv"), "--estimator=n_mixture")
        settings = (f"--set={option}" for option in options)
        return _command(version, *arguments, *settings, caches=caches)[0].wall_seconds

    for words, abundance in (
        ("with empty caches", "elev + forest"),
        ("again", "elev + forest"),
        ("with a new formula", "elev + forest + length"),
    ):
        new, old = (
            median(fit(version, abundance, f"first{turn}") for turn in range(3))
            for version in ("checkout", "release")
        )
        _report(f"The mallards by mle, {words}", new, "the release", old)


def random_effects() -> None:
    table = pl.read_csv(_field("trend_skylark.csv"), null_values="NA").drop_nulls()
    table = table.rename({"site": "plot", "count": "y1"})
    table.write_csv("skylark.csv")
    estimator, seconds = CountGlm(abundance=_TREND, distribution="poisson", engine="mle"), []
    with threadpool_limits(1):
        for seed in range(7):
            start = time.process_time()
            estimator.fit(simbench.Survey(table), np.random.default_rng(seed))
            seconds.append(time.process_time() - start)
    _report("Skylarks with two random effects", median(seconds), "glmmTMB", _r(_GLMM))


def studies() -> None:
    """The median fit, which leaves compiling out."""
    for words, arguments in _STUDIES.items():
        new, old = (
            median(simbench.load(_command(v, "run", *arguments, "--workers=1")[1]).fits["seconds"])
            for v in ("checkout", "release")
        )
        _report(words, new, "the release", old)


def compiling() -> None:
    arguments = ("run", "ttdd_family", "--cells=gamma_mix/p_det=0.8", "--replicates=4")
    two, one = (
        _command("checkout", *arguments, f"--workers={n}", caches=f"cold{n}")[0].wall_seconds
        for n in (2, 1)
    )
    _report("Four models from empty caches, on 2 workers", two, "1 worker", one)


def _command(version: str, *arguments: str, caches: str = "warm") -> tuple[Usage, Path]:
    folder = str(Path.cwd() / f"{version}_{caches}")
    environment = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), folder)
    if version == "release":
        environment["PYTHONPATH"] = str(_release())
    out = Path(tempfile.mkdtemp(dir="."), "out")
    return measure(*arguments, out=out, environment=environment), out


_release = cache(install_release)


def _field(name: str) -> str:
    return str(Path(os.environ["SIMBENCH_REFERENCE"], "field", name))


def _r(script: str) -> float:
    done = subprocess.run(
        ["Rscript", "-"], input=script, text=True, capture_output=True, check=True
    )
    return float(done.stdout)


def _report(words: str, seconds: float, peer: str, theirs: float) -> None:
    print(
        f"{words}: {seconds:.3g} s, against {theirs:.3g} s for {peer}. "
        f"That is {theirs / seconds:.2f} times as fast.",
        flush=True,
    )


def main(*names: str) -> None:
    every: list[Callable[[], None]] = [small_fits, first_fit, random_effects, studies, compiling]
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for benchmark in every:
            if benchmark.__name__ in names or not names:
                benchmark()


if __name__ == "__main__":
    main(*sys.argv[1:])
