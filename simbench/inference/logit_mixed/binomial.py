"""Binomial counts whose number of trials is uncertain, with that number summed out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from simbench.arrays import Floats, Ints, Singles
from simbench.inference.compiled import entry, inner_finite
from simbench.inference.logit_mixed.curves import LOGITS, Curves
from simbench.inference.logit_mixed.sizes import log_choose
from simbench.inference.vector_math import exp

# Terms this far below the largest, in logs, change a sum by less than one part in a million.
_NEGLIGIBLE = 16.0
_LOGIT_BINS, _WIDEST_BIN, _MOST_BINS = 64, 0.05, 2000
_SHORTCUTS = 64


@dataclass(frozen=True)
class UncertainBinomial:
    """count_i ~ Binomial(N_i, expit(logit_i)), where N_i has a known discrete distribution.

    The distributions lie end to end: unit i owns the entries `starts[i]:starts[i + 1]` of `size`
    (rising values of N, none below the count) and `log_mass`. Where `size` skips integers, an
    entry's mass stands for the integers around it. With several `passes`, each of the N has that
    many trials.
    """

    count: Ints
    starts: Ints
    size: Floats
    log_mass: Floats
    passes: int = 1

    @classmethod
    def known(cls, count: Ints, size: Ints) -> Self:
        """The plain binomial."""
        return cls(count, np.arange(len(count) + 1), size.astype(float), np.zeros(len(count)))

    def curves(self) -> Curves:
        """Tabulate log sum_N mass(N) Binomial(count | N, expit(logit)) for every unit."""
        log_sum, mean_missed = out = np.empty((2, len(self.count), len(LOGITS)))
        _sum_out(self.starts, *self._terms, special.log_expit(-LOGITS), np.empty(self._most), out)
        count = self.count[:, None]
        return Curves.through(
            count * special.log_expit(LOGITS) + log_sum,
            count * special.expit(-LOGITS) - mean_missed * special.expit(LOGITS),
        )

    def draw_sizes(self, logit: Floats | Singles, rng: np.random.Generator) -> Floats:
        """Draw N given each draw of the logits, which are shaped (units, draws)."""
        low, high = logit.min(axis=1, keepdims=True), logit.max(axis=1, keepdims=True)
        span = np.maximum(high - low, 1e-6)
        width = np.maximum(np.minimum(span / _LOGIT_BINS, _WIDEST_BIN), span / _MOST_BINS)
        bins, out = ((logit - low) / width).astype(np.uint16, order="C"), rng.random(logit.shape)
        log_miss = special.log_expit(-low - (np.arange(bins.max(initial=0) + 1) + 0.5) * width)
        cumulative = np.empty((log_miss.shape[1], self._most))
        shortcuts = np.empty((log_miss.shape[1], _SHORTCUTS + 1), dtype=np.int32)
        _draw_sizes(
            self.starts,
            self.size,
            *self._terms,
            log_miss.astype(float),
            bins,
            cumulative,
            shortcuts,
            out,
        )
        return out

    @property
    def _most(self) -> int:
        return int(np.diff(self.starts).max(initial=0))

    @cached_property
    def _terms(self) -> tuple[Floats, Floats]:
        """The trials that missed, and the part of each term that does not depend on the logit."""
        count = np.repeat(self.count, np.diff(self.starts))
        missed = self.passes * self.size - count
        return missed, self.log_mass + log_choose(count + missed, count)


@inner_finite
def _scaled_terms(
    missed: Floats, log_weight: Floats, log_miss: float, length: int, out: Floats
) -> tuple[float, int]:
    """Fill `out` with a sum's terms over the largest. Return the log of that, and a new length.

    Terms past the new length are negligible here, and so at every higher logit too.
    """
    largest = -1e300
    for k in range(length):
        out[k] = log_weight[k] + missed[k] * log_miss
        largest = max(largest, out[k])
    while out[length - 1] < largest - _NEGLIGIBLE:
        length -= 1
    for k in range(length):
        out[k] = exp(max(out[k] - largest, -100.0))
    return largest, length


@entry
def _sum_out(
    starts: Ints, missed: Floats, log_weight: Floats, log_miss: Floats, terms: Floats, out: Floats
) -> None:
    """`out` gets the log of each sum, and its mean number of trials that missed."""
    for i in range(len(starts) - 1):
        misses = missed[starts[i] :]
        weight = log_weight[starts[i] :]
        length = starts[i + 1] - starts[i]
        for g in range(len(log_miss)):
            if length == 1:
                out[0, i, g], out[1, i, g] = weight[0] + misses[0] * log_miss[g], misses[0]
                continue
            largest, length = _scaled_terms(misses, weight, log_miss[g], length, terms)
            total = moment = 0.0
            for k in range(length):
                total += terms[k]
                moment += terms[k] * misses[k]
            out[0, i, g], out[1, i, g] = largest + math.log(total), moment / total


@entry
def _draw_sizes(
    starts: Ints,
    size: Floats,
    missed: Floats,
    log_weight: Floats,
    log_miss: Floats,
    bins: Ints,
    cumulative: Floats,
    shortcuts: Ints,
    out: Floats,
) -> None:
    """Turn the uniforms in `out` into N, by a distribution for each narrow bin of logits.

    Shortcuts say where the search for each stretch of uniforms starts (Chen and Asau 1974).
    """
    for i in range(len(out)):
        sizes, last = size[starts[i] : starts[i + 1]], 0
        misses, weight, length = missed[starts[i] :], log_weight[starts[i] :], len(sizes)
        for d in range(out.shape[1]):
            last = max(last, bins[i, d])
        for b in range(last + 1 if len(sizes) > 1 else 0):
            row, total = cumulative[b], 0.0
            length = _scaled_terms(misses, weight, log_miss[i, b], length, row)[1]
            for k in range(length):
                row[k] = total = total + row[k]
            for k in range(_SHORTCUTS + 1):
                shortcuts[b, k] = 0
            scale = _SHORTCUTS / total
            for k in range(length - 1):
                row[k] *= scale
                shortcuts[b, min(int(row[k]) + 1, _SHORTCUTS)] = k + 1
            row[length - 1], reached = _SHORTCUTS, 0
            for k in range(_SHORTCUTS):
                shortcuts[b, k] = reached = max(reached, shortcuts[b, k])
        for d in range(out.shape[1]):
            if len(sizes) == 1:
                out[i, d] = sizes[0]
                continue
            row, target = cumulative[bins[i, d]], out[i, d] * _SHORTCUTS
            k = int(shortcuts[bins[i, d], np.uint32(target)])
            k += row[k] < target
            while row[k] < target:
                k += 1
            out[i, d] = sizes[k]
            if 0 < k < len(sizes) - 1 and sizes[k + 1] - sizes[k - 1] > 2:
                share = (target - row[k - 1]) / max(row[k] - row[k - 1], 1e-300)
                out[i, d] = np.rint(
                    (sizes[k - 1] + sizes[k] + share * (sizes[k + 1] - sizes[k - 1])) / 2
                )
