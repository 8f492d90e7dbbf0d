"""From the posterior of the detection model to the quantities that are reported."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from simbench import DoubleSample, Estimate, Floats, Ints, Singles, inference

from .base import skewed_draws

_MOST_MODELS = 1000
_FAINT, _MOST_FROM_FAINT = 0.01, 0.2  # a chance of being counted, and a share of the total


def coefficients(
    design: inference.Design, posterior: inference.LogitMixedFit, *, selection: bool
) -> dict[str, Estimate]:
    """`beta`, averaged over models; `inclusion`; and the sd of each random effect."""
    estimates = {"beta": Estimate.from_draws(posterior.beta, design.names)}
    terms = np.array(design.names) != "Intercept"
    if selection and terms.any():
        included = posterior.included[:, terms]
        share, names = included.mean(axis=0), np.array(design.names)[terms]
        estimates["inclusion"] = Estimate(share, names, mean=share, sd=included.std(axis=0, ddof=1))
    for name, sigma in zip(design.groups, posterior.sigma.T, strict=True):
        estimates["sigma_site" if len(design.groups) == 1 else f"sigma_{name}"] = (
            Estimate.from_draws(sigma)
        )
    return estimates


def by_unit(data: DoubleSample, logit: Singles, size: Floats) -> dict[str, Estimate]:
    """Abundance and detection probability, in training units and in prediction units."""
    train, pred = np.flatnonzero(data.train), np.flatnonzero(~data.train)
    estimates = {
        "N_train": Estimate.from_draws(size.astype(np.float32).T, data.rows[train]),
        "psi_train": Estimate.from_draws(1 / _one_over_psi(logit[train]).T, data.rows[train]),
    }
    if len(pred):
        expansion = _one_over_psi(logit[pred])
        # As published, this leaves out the binomial noise in the count, so its intervals are short.
        expanded = data.count[pred, None].astype(np.float32) * expansion
        np.rint(expanded, out=expanded)
        estimates["N_pred"] = Estimate.from_draws(expanded.T, data.rows[pred])
        estimates["psi_pred"] = Estimate.from_draws(
            np.reciprocal(expansion, out=expansion).T, data.rows[pred]
        )
    return estimates


def parts_of_total(
    count: Ints, psi: Singles, rng: np.random.Generator, *, each_unit: bool
) -> Floats:
    """What units with only a count add to a total: a column for `each_unit`, or one for them all.

    `psi` is shaped (draws, units). The mean of 1 / psi is above 1 over the mean of psi, which would
    make a sum too high. So each unit's missed animals are scaled down by as much. They have the
    variance of binomial noise.
    """
    odds = 1 / psi.clip(min=1e-9) - 1
    kept = (1 / psi.mean(axis=0).clip(min=1e-9) - 1) / odds.mean(axis=0).clip(min=1e-12)
    missed, spread = ((count * kept**power).astype(np.float32) for power in (1, 2))
    if each_unit:
        seen, mean, variance = count, odds * missed, odds * (1 + odds) * spread
    else:
        seen, mean, variance = (
            count.sum(),
            odds @ missed[:, None],
            odds * (1 + odds) @ spread[:, None],
        )
    return np.asarray(seen + skewed_draws(mean.clip(min=0), variance, rng))


def total_warnings(count: Ints, psi: Singles) -> list[str]:
    """A total can rest on a few units in which next to nothing could have been seen."""
    usual = psi.mean(axis=0, dtype=float).clip(min=1e-12)
    expanded, is_faint = count / usual, usual < _FAINT
    if expanded[is_faint].sum() <= _MOST_FROM_FAINT * expanded.sum():
        return []
    return [
        f"Much of the total comes from units whose chance of being counted is put below "
        f"{_FAINT:.0%}, so it may be far too high. Check their covariates, or use the estimator "
        "pooled."
    ]


def mean_abundance(by_row: Sequence[Floats], rng: np.random.Generator) -> dict[str, Estimate]:
    """The mean of the population that the units sample, from their draws of N.

    Each draw's mean over units gets a Student t error for the sampling of the units.
    """
    units = sum(part.shape[1] for part in by_row)
    if units < 2:
        return {}
    mean = sum(part.sum(axis=1).astype(float) for part in by_row) / units
    squares = sum(np.einsum("ij,ij->i", part, part) for part in by_row) / units
    error = np.sqrt(np.maximum(squares - mean**2, 0) / (units - 1))
    draws = mean + error * rng.standard_t(units - 1, len(error))
    return {"N_mean": Estimate.from_draws(draws.clip(min=0))}


def _one_over_psi(logit: Singles) -> Singles:
    if logit.min(initial=0) < -20:  # too far out for 32 bits
        logit = logit.astype(float).clip(min=-300)
    odds = np.negative(logit)
    np.exp(odds, out=odds)
    odds += 1
    return odds


def model_probabilities(
    design: inference.Design, posterior: inference.LogitMixedFit
) -> dict[str, Estimate]:
    """The share of draws in each set of terms, most probable first."""
    models, times = np.unique(posterior.included, axis=0, return_counts=True)
    order = np.argsort(-times, kind="stable")[:_MOST_MODELS]
    names = np.array(design.names)
    labels = [" + ".join(names[model & (names != "Intercept")]) or "1" for model in models[order]]
    return {"model_probability": Estimate(times[order] / times.sum(), labels)}


def log_predictive(data: DoubleSample, logit: Singles, held_out: pl.DataFrame) -> Floats:
    """log mean Binomial(count | N, psi) over the draws, for each held-out row."""
    count, size = held_out["count"].to_numpy(), held_out["N"].to_numpy()
    held = logit[data.rows.searchsorted(held_out["row"].to_numpy())]
    kernel = np.log(_one_over_psi(held))
    kernel *= -size[:, None].astype(np.float32)
    kernel -= (size - count)[:, None].astype(np.float32) * np.maximum(held, -300)
    top = kernel.max(axis=1)
    kernel -= top[:, None]
    mean = np.exp(np.maximum(kernel, -60, out=kernel)).mean(axis=1)
    return np.asarray(inference.log_choose(size, count) + top + np.log(mean))


def caveats(data: DoubleSample) -> list[str]:
    """What a reader of `N_pred` has to know."""
    counts = data.count[~data.train]
    if len(counts) == 0:
        return []
    notes = [
        "N_pred is count / psi, as published: with no binomial noise, its intervals are too short."
    ]
    if zeros := int((counts == 0).sum()):
        notes.append(
            f"N_pred is exactly 0 where none was counted ({zeros} of the rows), though fish may "
            "have been missed."
        )
    return notes
