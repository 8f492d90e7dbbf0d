"""The augmented and N-mixture models as their papers fit them in JAGS, with N explicit."""

import numpy as np
import polars as pl

from other_programs.jags import JagsRun, run_jags

_AUGMENTED = """model {
  for (j in 1:units) {
    psi[j] ~ dbeta(1, 1)
    N[j] <- sum(z[first[j]:last[j]])
    %s
  }
  for (i in 1:animals) {
    z[i] ~ dbern(psi[unit[i]])
    x[i] ~ dbin(p[unit[i]] * z[i], 2)
  }
  for (k in 1:2) { habitat_p[k] ~ dbeta(1, 1) }
  for (k in 1:3) { b[k] ~ dnorm(0, 1 / 32^2) }
  %s
}"""
_LINEAR = "b[1] + b[2] * clarity[%s] + b[3] * cover[%s]"
_CAPTURE = {
    "1": "p[j] ~ dbeta(1, 1)",
    "2": "p[j] <- habitat_p[1 + fast[j]]",
    "3": "logit(p[j]) <- " + _LINEAR % ("j", "j"),
    "4": "p[j] ~ dbeta(1, 1)",
}
_N_MIXTURE = """model {
  log_lambda ~ dnorm(0.5, 1 / 3^2)
  logit_p ~ dnorm(0, 1 / 1.6^2)
  lambda <- exp(log_lambda)
  p <- ilogit(logit_p)
  for (i in 1:samples) {
    N[i] ~ dpois(lambda)
    for (k in 1:visits) { y[i, k] ~ dbin(p, N[i]) }
  }
}"""


def augmented(table: pl.DataFrame, model: str, added: int, iterations: int) -> JagsRun:
    """Every row of the table has a mark-recapture. Each animal has a node of its own."""
    marked, twice, unmarked = table.select("marked", "recaptured", "unmarked").to_numpy().T
    once = marked + unmarked - twice
    x = np.concatenate(
        [np.repeat([2, 1, 0], [a, b, added]) for a, b in zip(twice, once, strict=True)]
    )
    lengths, fast = twice + once + added, (table["habitat"] == "fast").to_numpy()
    data = {"units": len(table), "animals": len(x), "x": x, "last": lengths.cumsum()}
    data |= {
        "first": lengths.cumsum() - lengths + 1,
        "unit": np.repeat(1 + np.arange(len(table)), lengths),
    }
    data |= {"fast": fast, "clarity": table["clarity"], "cover": table["cover"]}
    counts = ""
    if model.endswith("b"):
        seen = (
            "seen[k] ~ dunif(0, 1)"
            if model != "4b"
            else "logit(seen[k]) <- " + _LINEAR % ("pool[k]", "pool[k]")
        )
        counts = f"for (k in 1:pools) {{ {seen}\n count[k] ~ dbin(seen[k], N[pool[k]]) }}"
        data |= {
            "pools": (~fast).sum(),
            "pool": np.flatnonzero(~fast) + 1,
            "count": table["count"].drop_nulls(),
        }
    starts = [{"z": np.ones(len(x)), "b": np.zeros(3)}] * 2
    lengths = {"adapt": 100, "burn_in": iterations // 10, "iterations": iterations, "thin": 1}
    text = _AUGMENTED % (_CAPTURE[model[0]], counts)
    return run_jags(text, data, starts, monitor=[], save=["N"], **lengths)


def n_mixture(count: np.ndarray, iterations: int) -> JagsRun:
    data = {"samples": len(count), "visits": count.shape[1], "y": count}
    starts = [{"N": count.max(axis=1) + 1}] * 2
    lengths = {"adapt": 500, "burn_in": iterations // 10, "iterations": iterations, "thin": 5}
    return run_jags(_N_MIXTURE, data, starts, monitor=[], save=["log_lambda", "logit_p"], **lengths)
