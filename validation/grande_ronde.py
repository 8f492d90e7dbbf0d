"""The figures that Staton et al. (2022) give for the Grande Ronde, beside ours.

Each of ours is a mean over fits with different seeds, and its Monte Carlo error is their spread.
"""

import numpy as np
import polars as pl

import simbench
from validation.reference import reference

SEEDS = range(1, 9)
FORMULA = "chin + pl + lwd2 + lwd3 + vis1 + vis3 + scale(davg) + scale(davg):pl + (1 | site_id)"
COLUMNS = {"count": "snk", "recaptured": "recaps", "unmarked": "non_recaps"}
PAPER = {
    "site sd": 1.12,
    "mean detection, Chinook": 0.38,
    "mean detection, O. mykiss": 0.24,
    "mean abundance, Chinook": 66,
    "mean abundance, O. mykiss": 53,
    "inclusion of poor visibility": 0.15,
    "probability of the best model": 0.44,
    "N in row 130": None,
    "chance that it is within 5 of the count": None,
}


def main() -> None:
    table = pl.read_csv(reference("field/grande_ronde.csv"))
    for estimator in ("integrated_2022", "integrated"):
        found = np.array([_figures(table, estimator, seed) for seed in SEEDS])
        errors = found.std(axis=0, ddof=1) / len(SEEDS) ** 0.5
        print(estimator)
        for (name, theirs), ours, error in zip(PAPER.items(), found.mean(0), errors, strict=True):
            print(f"  {name:40} {theirs or '':5} {ours:8.3f} ±{error:.3f}", flush=True)


def _figures(table: pl.DataFrame, estimator: str, seed: int) -> list[float]:
    options, species = {"detection": FORMULA}, [table["chin"].to_numpy() == k for k in (1, 0)]
    fit = simbench.fit(table, estimator, options=options, columns=COLUMNS, seed=seed)
    estimates = {name: np.asarray(each.estimate) for name, each in fit.raw.estimates.items()}
    row_130 = fit.raw.estimates["N_train"].draws[:, 129]
    return [
        estimates["sigma_site"],
        *(estimates[name][rows].mean() for name in ("psi_train", "N_train") for rows in species),
        fit.estimates.filter(quantity="inclusion", unit="vis1")["estimate"][0],
        estimates["model_probability"][0],
        np.median(row_130),
        (row_130 <= table["snk"][129] + 5).mean(),
    ]


if __name__ == "__main__":
    main()
