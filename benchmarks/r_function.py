"""What an R function costs a fit, beyond its own time, beside Python and beside starting R.

Each estimator takes the mean of 100 numbers and its standard error, so its own time is next to
nothing. Two runs of different lengths give the cost of one more fit, without that of starting.
"""

import tempfile
import time
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np

import simbench

_SCRIPT = """
fit <- function(survey) {
  data.frame(quantity = "mu", estimate = mean(survey$x), se = sd(survey$x) / sqrt(nrow(survey)))
}
if (sys.nframe() == 0) write.csv(fit(read.csv(file("stdin"))), row.names = FALSE)
"""


def simulate(rng: np.random.Generator) -> Any:
    return {"x": rng.normal(10, 2, 100)}, {"mu": 10.0}


def fit(survey: simbench.Survey) -> Any:
    return {"mu": simbench.Estimate(survey["x"].mean(), sd=survey["x"].std(ddof=1) / 10)}


def _seconds(estimator: dict[str, Any], replicates: int) -> float:
    study = {"scenario": {"use": simulate}, "estimators": {"mean": estimator}}
    start = time.perf_counter()
    results = simbench.run(study, replicates=replicates, workers=1, force=True)
    assert (results.fits["status"] == "ok").all()
    return time.perf_counter() - start


def main() -> None:
    ways: dict[str, tuple[dict[str, Any], int]] = {
        "Python": ({"use": fit}, 3000),
        "R, kept open": ({"use": "r", "script": "mean.R"}, 3000),
        "R, started for each fit": ({"use": "command", "command": ["Rscript", "mean.R"]}, 60),
    }
    each = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("mean.R").write_text(_SCRIPT)
        for name, (estimator, more) in ways.items():
            _, short, long = (_seconds(estimator, n) for n in (10, 10, 10 + more))
            each[name] = (long - short) / more
            print(f"{name}: {1000 * each[name]:.2f} ms a fit, with simulating and scoring")
    python, kept, started = each.values()
    print(
        f"R costs {1000 * (kept - python):.1f} ms more than Python (target: under 10), and keeping "
        f"it open is {started / kept:.0f} times as fast as starting it."
    )


if __name__ == "__main__":
    main()
