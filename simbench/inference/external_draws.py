"""Holding the draws of another sampler to the same checks as simbench's own."""

from dataclasses import replace

import numpy as np

from simbench.arrays import Floats
from simbench.estimates import Fit
from simbench.inference.diagnostics import MAX_RHAT, MIN_ESS, Diagnostics, ess_and_rhat

_FEWEST_IN_A_CHAIN = 8
_AT_ONCE = 200  # series, to bound the memory
_MOST_SCREENED = 20  # units of one quantity
_CORRELATED = 5  # standard errors of the correlation between neighbouring draws


def diagnosed(fit: Fit) -> Fit:
    """The fit with the effective size, R-hat and status of its draws, taken in their order."""
    sizes, tail_sizes, rhats = [], [], [1.0]
    for series in _series(fit):
        length = series.shape[1] // fit.chains
        if length < _FEWEST_IN_A_CHAIN:
            sizes.append(float(series.shape[1]))
            continue
        chains = series[:, : length * fit.chains].reshape(len(series), fit.chains, length)
        for first in range(0, len(chains), _AT_ONCE):
            with np.errstate(all="ignore"):
                ess, tail_ess, rhat = ess_and_rhat(chains[first : first + _AT_ONCE])
            sizes += np.nan_to_num(ess).tolist()
            tail_sizes += np.nan_to_num(tail_ess).tolist()
            rhats += np.nan_to_num(rhat, nan=np.inf, posinf=np.inf).tolist()
    if not sizes:
        return _without_movement(fit)
    found = Diagnostics(min(sizes), max(rhats), tail_ess=min(tail_sizes, default=None))
    notes = list(fit.notes)
    if not found.converged:
        notes.append(
            f"The draws fall short ({found}): they need an effective size of {MIN_ESS}, in the "
            f"tails too, and an R-hat of at most {MAX_RHAT}. Run the sampler for longer."
        )
    converged = fit.converged and found.converged
    return replace(fit, ess=found.ess, rhat=found.rhat, converged=converged, notes=notes)


def diagnose_if_correlated(fit: Fit) -> Fit:
    """A function's draws may be a bootstrap's. Those of a Markov chain follow one another."""
    if fit.chains > 1:
        return diagnosed(fit)
    for series in _series(fit, _MOST_SCREENED):
        steps = np.diff(series, axis=1)
        is_sorted = (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)
        with np.errstate(all="ignore"):  # signs, so that heavy tails do not matter
            signs = np.sign(series - np.median(series, axis=1, keepdims=True))
            signs -= signs.mean(axis=1, keepdims=True)
            correlation = (signs[:, 1:] * signs[:, :-1]).mean(axis=1) / signs.var(axis=1)
        if (correlation[~is_sorted] > max(_CORRELATED / series.shape[1] ** 0.5, 0.2)).any():
            return diagnosed(fit)
    return fit


def _series(fit: Fit, most: int | None = None) -> list[Floats]:
    """Each quantity's draws, shaped (units, draws). A unit that is constant is known exactly."""
    found = []
    for estimate in fit.estimates.values():
        if getattr(estimate, "draws", None) is not None:
            draws = np.asarray(estimate.draws)
            series = draws.reshape(len(draws), -1)[:, :most].T.astype(float)
            found.append(series[(series != series[:, :1]).any(axis=1)])
    return [series for series in found if len(series)]


def _without_movement(fit: Fit) -> Fit:
    note = "Every draw is the same, so the sampler never moved."
    return replace(fit, ess=0.0, converged=False, notes=[*fit.notes, note])
