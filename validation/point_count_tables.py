"""Compare the point-count studies with the tables of Martin-Schwarze (2017).

At least 95% of each table's entries must be within 3 combined Monte Carlo errors, after allowing
for the table's rounding. The published entries' errors are taken to be ours, at their number of
replicates; those of coverage are binomial, at the pooled share. Stored fits are reused.
"""

import itertools
import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from validation.publish import run
from validation.reference import reference

LEVELS = (0.4, 0.65, 0.83, 0.98)
_ = None
# Tables 3.1 and 3.2. Rows are event, then state data, by availability. Columns are the event,
# state and combined models, by perceptibility.
BIAS = [
    [-14, -7, -7, -4, 35, 25, 8, 2, -6, _, _, 0],
    [-2, -1, -1, 2, 62, 39, 16, 7, _, _, _, _],
    [0, -1, 1, 0, 69, 40, 19, 5, _, 3, _, _],
    [0, -1, 0, 0, 71, 41, 19, 4, 4, _, _, 4],
    [-28, -22, -15, -2, -3, 0, -3, 3, -16, _, _, 1],
    [-26, -21, -13, -1, -1, 1, -1, 4, _, _, _, _],
    [-29, -24, -15, -2, -1, 1, -2, 3, _, -2, _, _],
    [-44, -35, -17, -2, 0, -1, -2, 2, -1, _, _, 2],
]
COVERAGE = [
    [50, 56, 52, 34, 18, 22, 46, 48, 64, _, _, 42],
    [36, 52, 44, 58, 0, 0, 24, 48, _, _, _, _],
    [44, 50, 50, 66, 0, 0, 6, 46, _, 60, _, _],
    [56, 62, 76, 100, 0, 0, 0, 28, 40, _, _, 28],
    [20, 34, 52, 42, 54, 36, 50, 48, 40, _, _, 50],
    [2, 6, 12, 48, 42, 48, 46, 46, _, _, _, _],
    [0, 0, 0, 56, 54, 50, 62, 58, _, 42, _, _],
    [0, 0, 0, 82, 58, 58, 46, 80, 54, _, _, 80],
]


class Entry(NamedTuple):
    study: str
    cell: str
    estimator: str
    quantity: str
    metric: str
    published: float
    rounding: float
    replicates: int


def main() -> None:
    tables = {
        "ttdd_results.csv": list(_appendix_a()),
        "table 3.1": list(_chapter_3(BIAS, "geometric_bias", 1)),
        "table 3.2": list(_chapter_3(COVERAGE, "coverage_50", 0.01)),
    }
    summaries = {}
    for study in ("ttdd_family", "perception", "ttdd_mixture"):
        results = run(study)
        summaries[study] = results.summary
        print(study, dict(results.fits["status"].value_counts().rows()), end=" ")
        print(dict(results.fits["engine"].value_counts().rows()), flush=True)
    passed = True
    for title, entries in tables.items():
        found = [(entry, *_compare(entry, summaries[entry.study])) for entry in entries]
        misses = [each for each in found if each[2] > 3]
        print(f"{title}: {len(found) - len(misses)} of {len(found)} within 3 errors")
        print(f"  root mean square z {math.sqrt(sum(z**2 for *_, z in found) / len(found)):.2f}")
        for entry, ours, z in misses:
            print(f"  {' '.join(entry[:5])}: {entry.published:g}, ours {ours:.3f}, z {z:.1f}")
        passed &= len(misses) <= 0.05 * len(found)
    sys.exit(0 if passed else 1)


def _compare(entry: Entry, summary: pl.DataFrame) -> tuple[float, float]:
    keys = dict(zip(Entry._fields[1:5], entry[1:5], strict=True))
    ours, mcse, n = summary.filter(**keys).select("value", "mcse", "n").row(0)
    error = mcse * math.sqrt(1 + n / entry.replicates)
    if entry.metric.startswith("coverage"):
        pooled = (ours * n + entry.published * entry.replicates) / (n + entry.replicates)
        error = math.sqrt(pooled * (1 - pooled) * (1 / n + 1 / entry.replicates))
    gap = abs(ours - entry.published) - entry.rounding
    return ours, gap / error if gap > 1e-9 else 0.0


def _appendix_a() -> Iterator[Entry]:
    columns = {"mean_posterior_median_p": "estimate", "cover50": "coverage_50"}
    columns["cover90"] = "coverage_90"
    for row in pl.read_csv(reference("published/ttdd_results.csv")).iter_rows(named=True):
        mix = "_mix" if row["data_mixture"] else ""
        peaked = "_peaked" if row["data_shape"] == "peaked" else ""
        cell = f"{row['data_family']}{mix}{peaked}/p_det={row['p_det']}"
        by_mixture = "mixture" if row["fit_mixture"] else "no_mixture"
        label = row["fit_family"] if row["study"] == "family" else by_mixture
        for column, metric in columns.items():
            rounding = 0.005 if metric == "estimate" else 0.0
            yield Entry(
                f"ttdd_{row['study']}", cell, label, "p_det", metric, row[column], rounding, 100
            )


def _chapter_3(table: list[list[int | None]], metric: str, unit: float) -> Iterator[Entry]:
    rows = itertools.product(("event", "state"), LEVELS)
    for (data, availability), values in zip(rows, table, strict=True):
        columns = itertools.product(("event", "state", "combined"), LEVELS)
        for (label, perceptibility), value in zip(columns, values, strict=True):
            if value is not None:
                cell = f"{data}/{availability=}/n_detections=800/{perceptibility=}"
                rounding = 0.5 if metric == "geometric_bias" else 0.0
                yield Entry("perception", cell, label, "lambda", metric, value * unit, rounding, 50)


if __name__ == "__main__":
    main()
