"""Effective sample size and R-hat, and the thresholds that every fit is held to.

The estimators are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021): split chains,
rank-normalised. They are vectorised over parameters because every fit of a study is diagnosed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, special

from simbench.arrays import Bools, Floats
from simbench.estimates import Estimate, Fit

TARGET_ESS = 1000
FIELD_ESS = 5000  # one fit to a user's own data can afford more
MIN_ESS = 400
MAX_RHAT = 1.01
MAX_PARETO_K = 0.7
_TAIL_SCORE = 1.6449  # the normal score that leaves 5% in a tail
_FEW_LAGS = 12
_AT_ONCE = 200  # effects, to bound the memory


@dataclass(frozen=True)
class Diagnostics:
    """The worst effective size over a fit's parameters, and the other checks of its engine.

    `ess` is for the middle of a posterior, and `tail_ess` for the ends of its 90% interval.
    """

    ess: float
    rhat: float | None
    divergences: int = 0
    pareto_k: float | None = None
    tail_ess: float | None = None

    @property
    def converged(self) -> bool:
        return self.reaches(MIN_ESS) and self.divergences == 0

    def reaches(self, ess: float) -> bool:
        """Whether more draws are no longer needed."""
        mixed = self.rhat is None or self.rhat <= MAX_RHAT
        light_tailed = self.pareto_k is None or self.pareto_k <= MAX_PARETO_K
        knows_tails = self.tail_ess is None or self.tail_ess >= min(ess, MIN_ESS)
        return self.ess >= ess and mixed and light_tailed and knows_tails

    def to_fit(
        self, estimates: Mapping[str, Estimate], engine: str, notes: Sequence[str], chains: int
    ) -> Fit:
        """A sampler's fit, which is converged if these checks pass."""
        return Fit(estimates, engine, self.ess, self.rhat, self.converged, notes, chains=chains)

    def __str__(self) -> str:
        facts = [f"effective size {self.ess:.0f}"]
        facts += [] if self.tail_ess is None else [f"in the tails {self.tail_ess:.0f}"]
        facts += [] if self.rhat is None else [f"R-hat {self.rhat:.3f}"]
        facts += [] if self.pareto_k is None else [f"Pareto k {self.pareto_k:.2f}"]
        facts += [f"{self.divergences} divergences"] if self.divergences else []
        return ", ".join(facts)


def diagnose(draws: Floats, *, effects: Floats | None = None, divergences: int = 0) -> Diagnostics:
    """Diagnose draws shaped (parameters, chains, draws). A parameter that never moves fails.

    Random `effects`, shaped alike, are many and light-tailed, so they are not ranked first.
    """
    for part in (draws,) if effects is None else (draws, effects):
        if not np.isfinite(part).all() or (np.ptp(part, axis=(1, 2)) == 0).any():
            return Diagnostics(0.0, np.inf, divergences)
    ess, tail_ess, rhat = ess_and_rhat(draws)
    for first in range(0, 0 if effects is None else len(effects), _AT_ONCE):
        split = _split(np.asarray(effects)[first : first + _AT_ONCE])
        ess, rhat = np.append(ess, _ess(split)), np.append(rhat, _rhat(split))
    return Diagnostics(
        float(ess.min()), float(rhat.max()), divergences, tail_ess=float(tail_ess.min())
    )


def bulk_ess_and_rhat(draws: Floats) -> tuple[Floats, Floats]:
    """Bulk effective size, and the larger of bulk and folded R-hat, for each parameter."""
    bulk, _, rhat = ess_and_rhat(draws)
    return bulk, rhat


def ess_and_rhat(draws: Floats) -> tuple[Floats, Floats, Floats]:
    """Each parameter's bulk and tail effective sizes, and the larger of bulk and folded R-hat."""
    split = _split(draws)
    bulk, folded = _normal_scores(split)
    return _ess(bulk), _tail_ess(bulk), np.fmax(_rhat(bulk), _rhat(folded))


def _tail_ess(scores: Floats) -> Floats:
    """The smaller effective size of being in the lowest 5% and of being in the highest.

    A parameter with few values may have no such tail, and is then not held to this.
    """
    in_tail = np.concatenate([scores < -_TAIL_SCORE, scores > _TAIL_SCORE])
    exists = in_tail.any(axis=(1, 2))
    sizes = np.full(len(in_tail), float(scores[0].size))
    if exists.any():
        sizes[exists] = _ess(in_tail[exists].astype(np.float32))
    return np.asarray(sizes.reshape(2, -1).min(axis=0))


def _split(draws: Floats) -> Floats:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


@lru_cache(maxsize=8)
def _score_of_half_rank(size: int) -> Floats:
    """Blom's normal scores for the ranks 1, 1.5, 2, ..., size."""
    return np.asarray(special.ndtri((np.arange(2, 2 * size + 1) / 2 - 0.375) / (size + 0.25)))


def _normal_scores(draws: Floats) -> tuple[Floats, Floats]:
    """Those of the draws, and of their distances from the median."""
    flat = draws.reshape(len(draws), -1)
    bulk, folded, size = np.empty(flat.shape), np.empty(flat.shape), flat.shape[1]
    for k, values in enumerate(flat):
        order = values.argsort()
        ordered = values[order]
        bulk[k, order] = _scores_in_order(ordered)
        distances = abs(ordered - (ordered[(size - 1) // 2] + ordered[size // 2]) / 2)
        nearest = distances.argsort(kind="stable")  # which has only to merge two runs
        folded[k, order[nearest]] = _scores_in_order(distances[nearest])
    return bulk.reshape(draws.shape), folded.reshape(draws.shape)


def _scores_in_order(ordered: Floats) -> Floats:
    """Ties share their mean rank: a term that is left out has many draws of exactly zero."""
    table, differs = _score_of_half_rank(len(ordered)), ordered[1:] != ordered[:-1]
    if differs.all():
        return table[::2]
    edges = np.flatnonzero(np.concatenate([[True], differs, [True]]))
    return np.repeat(table[edges[:-1] + edges[1:] - 1], edges[1:] - edges[:-1])


def _rhat(draws: Floats) -> Floats:
    length = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.sqrt((length - 1) / length + between / within))


def _ess(draws: Floats) -> Floats:
    """Most chains forget within a few lags, which are quicker to sum than to transform."""
    parameters, chains, length = draws.shape
    means = draws.mean(axis=2, keepdims=True)
    centred = np.zeros((parameters, chains, length + _FEW_LAGS), dtype=np.float32)
    np.subtract(draws, means, out=centred[:, :, :length], casting="same_kind")
    between, flat = means.var(axis=1, ddof=1), centred.reshape(parameters, -1)
    lags = range(min(_FEW_LAGS, length - length % 2))
    sums = [np.einsum("pn,pn->p", flat[:, lag:], flat[:, : flat.shape[1] - lag]) for lag in lags]
    time, is_open = _autocorrelation_time(
        np.array(sums, dtype=float).T / chains / length, between, length
    )
    if is_open.any():
        padded = fft.next_fast_len(2 * length, real=True)
        spectrum = fft.rfft(centred[is_open, :, :length], padded)
        power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1, dtype=np.float64)
        autocovariance = fft.irfft(power, padded)[:, : length - length % 2] / length
        time[is_open] = _autocorrelation_time(autocovariance, between[is_open], length)[0]
    size = chains * length
    return np.asarray(size / time.clip(min=1 / np.log10(size)))


def _autocorrelation_time(
    autocovariance: Floats, between: Floats, length: int
) -> tuple[Floats, Bools]:
    """The autocorrelation time, and whether further lags could add to it."""
    within = autocovariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - autocovariance) / (autocovariance[:, :1] + between)
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence: sum pairs of lags while they stay positive and fall.
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    return 2 * pairs.clip(min=0).sum(axis=1) - 1, pairs[:, -1] > 0
