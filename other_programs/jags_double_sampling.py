"""The double-sampling estimators in JAGS, from equations 1 to 8 of Staton et al. (2022)."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from other_programs.jags import JagsRun, run_jags

_DETECTION = """
  for (j in 1:8) {
    slope[j] ~ dt(0, pow(1.566, -2), 7.763)
    beta[j] <- slope[j] * included[j]
  }
  included[1] <- 1
  for (j in 2:7) { included[j] ~ dbern(0.5) }
  included[8] ~ dbern(0.5 * included[2] * included[5])
  sigma_site ~ dunif(0, 5)
  for (s in 1:max(site)) { effect[s] ~ dnorm(0, pow(sigma_site, -2)) }
  for (i in 1:length(site)) { logit(psi[i]) <- inprod(x[i, ], beta) + effect[site[i]] }
  for (i in 1:length(train)) { count[i] ~ dbin(psi[train[i]], N[i]) }
  for (i in 1:length(pred)) { N_pred[i] <- round(count_pred[i] / psi[pred[i]]) }
"""
_CAPTURES = """
  for (i in 1:length(train)) {{
    p1[i] ~ dunif(0, 1)
    {second_pass}
    caught[i] <- p1[i] + p2[i] - p1[i] * p2[i]
    cell[i, 1] <- {first}[i] * c[i]
    cell[i, 2] <- p1[i] * (1 - c[i])
    cell[i, 3] <- (1 - p1[i]) * p2[i]
    z[i, ] ~ dmulti(cell[i, ], r[i])  # dmulti normalises the cells
    N[i] <- max(round(r[i] / caught[i]), r[i], counted[i])
  }}
"""
_SECOND_PASS = {
    "M0": "p2[i] <- p1[i]; c[i] <- p1[i]",
    "Mt": "p2[i] ~ dunif(0, 1); c[i] <- p2[i]",
    "Mb": "p2[i] <- p1[i]; c[i] ~ dunif(0, 1)",
}


def fit_in_jags(
    survey: pl.DataFrame,
    estimator: str,
    *,
    capture_model: str = "Mt",
    save: Sequence[str] = ("beta", "sigma_site"),
    intercepts: Sequence[float] = (-1, 0, 1),
    iterations: int = 24_000,
) -> JagsRun:
    """Fit the scenario's full formula with selection, by default at the published chain lengths."""
    train = survey["marked"].is_not_null().to_numpy()
    marked, recaptured, unmarked = survey.drop_nulls().select("marked", "recaptured", "unmarked")
    x = survey.select(
        pl.lit(1), *(f"x{j}" for j in range(1, 7)), product=pl.col("x1") * pl.col("x4")
    )
    count = survey["count"].to_numpy()
    data: dict[str, ArrayLike] = {
        "x": x.to_numpy(),
        "site": survey["site"],
        "train": np.flatnonzero(train) + 1,
        "pred": np.flatnonzero(~train) + 1,
        "count": count[train],
        "count_pred": count[~train],
    }
    captures = ""
    if estimator == "external":
        lincoln_petersen = (marked * (recaptured + unmarked) / recaptured).to_numpy()
        data["N"] = np.maximum(lincoln_petersen.round(), count[train])
    else:
        z = np.column_stack([recaptured, marked - recaptured, unmarked])
        data |= {"z": z, "r": z.sum(axis=1), "counted": count[train]}
        first = "p2" if estimator == "integrated_2022" else "p1"
        captures = _CAPTURES.format(second_pass=_SECOND_PASS[capture_model], first=first)
    return run_jags(
        f"model {{{_DETECTION}{captures}}}",
        data,
        [{"slope": [intercept] + [0] * 7, "sigma_site": 0.5} for intercept in intercepts],
        monitor=["N", "N_pred", "psi", "included"],
        save=save,
        adapt=1000,
        burn_in=5000,
        iterations=iterations,
        thin=iterations // 3000,
    )
