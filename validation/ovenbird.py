"""Fit the Minnesota Ovenbird counts with random effects, and compare with the authors' Stan fits.

The four mixture models must agree within 0.25 posterior sd. The priors of the other four are
unconfirmed, so they are only shown. Name models as arguments, such as GammaMix9, to run only those.
"""

import sys
import time

import polars as pl

import simbench
from validation.reference import reference

FAMILIES = {"Expo": "exponential", "Gamma": "gamma", "LogNormal": "lognormal", "Weibull": "weibull"}
OPTIONS = {
    "counts": [f"W{i}" for i in range(1, 10)],
    "time_breaks": [0, *range(2, 11)],
    "abundance": "siteage + year + I(stockdens == 9) + logged + (1 | year) + (1 | standunique)",
    "detection": "jd + time + temp + firstyr + jd:firstyr + (1 | obs)",
}
# In the order of the rows of the authors' table.
QUANTITIES = ["abundance", "detection", "abundance_sd", "detection_sd", "gamma", "shape"]


def main() -> None:
    stan = pl.read_csv(reference("field/mnfb_ovenbird_stan.csv"))
    models = [f"{family}{mix}9" for mix in ("Mix", "") for family in FAMILIES]
    passed = True
    for model in sys.argv[1:] or models:
        mixture, family = "Mix" in model, FAMILIES[model.removesuffix("9").removesuffix("Mix")]
        start = time.process_time()
        fit = simbench.fit(
            reference("field/mnfb_ovenbird.csv"),
            "time_to_detection",
            options=OPTIONS | {"family": family, "mixture": mixture},
        )
        seconds, theirs = time.process_time() - start, stan.filter(model=model)
        ours = pl.concat([fit.estimates.filter(quantity=name) for name in QUANTITIES])
        gap = ((ours["mean"] - theirs["mean"]).abs() / theirs["sd"]).to_numpy()
        ratio = (ours["sd"] / theirs["sd"]).to_numpy()
        print(
            f"{model:14} {fit.status}, {seconds:3.0f} CPU s, effective size "
            f"{fit.fits['ess'][0]:.0f}; largest gap {gap.max():.2f} sd, in "
            f"{theirs['parameter'][int(gap.argmax())]}; sds {ratio.min():.2f} to {ratio.max():.2f} "
            "of Stan's",
            *fit.notes[:-2],
            flush=True,
        )
        passed &= not mixture or (fit.status == "ok" and gap.max() < 0.25)
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
