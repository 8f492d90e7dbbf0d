"""The point-count models in Stan, by way of R's rstan. The compiled program is kept."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from other_programs.jags import as_r
from other_programs.plain_numpyro import BREAKS
from simbench import Floats
from simbench.store.identity import digest

_HERE = Path(__file__).parent
_FAMILIES = ("exponential", "gamma", "weibull", "lognormal")


def run(table: pl.DataFrame, options: Mapping[str, Any]) -> tuple[dict[str, Floats], float]:
    """Stan's four default chains for an estimator's options: the draws, and CPU seconds."""
    if not shutil.which("Rscript"):
        sys.exit("This needs rstan. On Debian or Ubuntu: apt-get install r-cran-rstan g++")
    program = _HERE / "removal.stan"
    compiled = Path("results/kept", f"{digest(program.read_text())[:16]}.rds")
    compiled.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        data, out = Path(scratch, "data.R"), Path(scratch, "draws.csv")
        data.write_text(as_r(_data(table, options)))
        command = ["Rscript", _HERE / "stan.R", program, compiled, data, out]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr[-3000:])
        draws = {column.name: column.to_numpy().reshape(4, -1) for column in pl.read_csv(out)}
    return draws, float(done.stdout.split()[-1])


def _data(table: pl.DataFrame, options: Mapping[str, Any]) -> dict[str, Any]:
    nodes, weights = np.polynomial.legendre.leggauss(32)
    perception = options.get("perception")
    data = {
        "family": 1 + _FAMILIES.index(options["family"]),
        "has_mixture": options.get("mixture", False),
        "has_state": perception in ("state", "combined"),
        "has_event": perception in ("event", "combined"),
        "surveys": table["survey"].n_unique(),
        "nodes": (nodes + 1) / 2,
        "weights": weights / 2,
    } | dict.fromkeys(("ends", "totals", "time", "area"), ())
    if perception:
        found = table.drop_nulls("time")
        data |= {"time": found["time"], "area": (found["distance"] / found["w"]) ** 2}
        data |= {"prior_lambda": 1.5, "prior_phi": (-1.8, 1)}
    else:
        data |= {"ends": BREAKS[1:], "totals": [(table["time_to"] == t).sum() for t in BREAKS[1:]]}
        rate = (-2.3, 1.2) if options["family"] == "lognormal" else (-2.7, 2.25)
        data |= {"prior_lambda": 1, "prior_phi": rate}
    return data | {"intervals": len(data["ends"]), "detections": len(data["time"])}
