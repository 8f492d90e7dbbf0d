"""Checks of `simbench stress`. Set SIMBENCH_REFERENCE to the folder of reference data.

With no argument, the mallards are compared with a separate implementation's table. With `twins`,
and optionally some surveys' names, each fit is repeated on its own unbroken twin, where it should
have little error and its usual coverage.
"""

import math
import sys
from pathlib import Path

import simbench
from other_programs.field_surveys import SURVEYS
from simbench.study.plan import load_study

_FOLDER, _REPLICATES, _TWIN_REPLICATES = Path("results/stress"), 400, 100
# The median percent error, its Monte Carlo error, and the coverage, from 400 replicates.
_MALLARD = {
    ("none", None): (0.2, 1, 0.96),
    ("double_count_prob", 0.05): (12.6, 1, 0.81),
    ("double_count_prob", 0.1): (24.2, 1, 0.56),
    ("double_count_prob", 0.2): (43.0, 1, 0.15),
    ("turnover", 0.1): (17.7, 1, 0.72),
    ("turnover", 0.2): (38.5, 1, 0.36),
    ("turnover", 0.4): (98.5, 3, 0.03),
    ("detection_site_sd", 1.0): (-6.2, 1, 0.94),
}


def mallard() -> bool:
    vary: dict[str, list[float]] = {}
    for assumption, level in _MALLARD:
        if level is not None:
            vary.setdefault(assumption, []).append(level)
    fit = SURVEYS["mallard"].fit(_FOLDER / "mallard")
    distances = []
    for row in simbench.stress(fit, vary=vary, replicates=_REPLICATES).stress.iter_rows(named=True):
        error, mcse, coverage = _MALLARD[row["assumption"], row["level"]]
        theirs = math.sqrt(coverage * (1 - coverage) / _REPLICATES)
        distances += [
            (row["median_pe"] - error) / math.hypot(mcse, row["median_pe_mcse"]),
            (row["coverage_95"] - coverage) / math.hypot(theirs, row["coverage_95_mcse"]),
        ]
        print(
            f"{row['assumption']} {row['level']}: error {row['median_pe']:+.1f} against {error:+} "
            f"(z = {distances[-2]:.1f}), coverage {row['coverage_95']:.2f} against {coverage} "
            f"(z = {distances[-1]:.1f}), noticed {row['noticed']:.2f}"
        )
    return max(map(abs, distances)) < 3


def twins(names: list[str]) -> None:
    for name in names:
        study = {"pilot": {"fit": str(SURVEYS[name].fit(_FOLDER / name).path)}}
        quantity = load_study(study).pairings[0].cell.scenario.plugin.main_quantity()
        run = simbench.run(study, replicates=_TWIN_REPLICATES, out=_FOLDER / "twins", workers=1)
        found = dict(run.summary.filter(quantity=quantity).select("metric", "value").rows())
        print(
            f"{name}, {quantity}: error {found.get('median_pe', found['mpe']):+.1f}%, coverage "
            f"{found.get('coverage_95', math.nan):.2f}, warned {run.fits['flagged'].mean():.2f}, "
            f"{dict(run.fits['status'].value_counts().rows())}",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["twins"]:
        twins(sys.argv[2:] or list(SURVEYS))
    else:
        sys.exit(0 if mallard() else "Some figure is over 3 combined Monte Carlo errors away.")
