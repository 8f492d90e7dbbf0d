"""Binomial counts whose number of trials is uncertain, with that number summed out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from simbench.arrays import Floats, Ints
from simbench.inference.compiled import entry, inner_finite
from simbench.inference.logit_mixed.curves import LOGITS, Curves

# Terms this far below the largest, in logs, change a sum by less than one part in a million.
_NEGLIGIBLE = 16.0
_LOGIT_BINS, _WIDEST_BIN, _MOST_BINS = 64, 0.05, 2000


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
        log_sum, mean_missed = _sum_out(self.starts, *self._terms, special.log_expit(-LOGITS))
        count = self.count[:, None]
        return Curves.through(
            count * special.log_expit(LOGITS) + log_sum,
            count * special.expit(-LOGITS) - mean_missed * special.expit(LOGITS),
        )

    def draw_sizes(self, logit: Floats, rng: np.random.Generator) -> Floats:
        """Draw N given each draw of the logits, which are shaped (units, draws)."""
        logit = np.ascontiguousarray(logit)
        return _draw_sizes(self.starts, self.size, *self._terms, logit, rng.random(logit.shape))

    @cached_property
    def _terms(self) -> tuple[Floats, Floats]:
        """The trials that missed, and the part of each term that does not depend on the logit."""
        count = np.repeat(self.count, np.diff(self.starts))
        missed = self.passes * self.size - count
        log_choose = -np.log1p(count + missed) - special.betaln(count + 1, missed + 1)
        return missed, self.log_mass + log_choose


@inner_finite
def _scaled_terms(missed: Floats, log_weight: Floats, log_miss: float, out: Floats) -> float:
    """Fill `out` with the terms of one sum divided by the largest; return the log of that."""
    largest = -1e300
    for k in range(len(missed)):
        out[k] = log_weight[k] + missed[k] * log_miss
        largest = max(largest, out[k])
    for k in range(len(missed)):
        out[k] = math.exp(out[k] - largest) if out[k] > largest - _NEGLIGIBLE else 0.0
    return largest


@entry
def _sum_out(
    starts: Ints, missed: Floats, log_weight: Floats, log_miss: Floats
) -> tuple[Floats, Floats]:
    log_sum = np.empty((len(starts) - 1, len(log_miss)))
    mean_missed = np.empty_like(log_sum)
    terms = np.empty_like(missed)
    for i in range(len(log_sum)):
        own, weight = missed[starts[i] : starts[i + 1]], log_weight[starts[i] : starts[i + 1]]
        for g in range(len(log_miss)):
            largest = _scaled_terms(own, weight, log_miss[g], terms)
            total = moment = 0.0
            for k in range(len(own)):
                total += terms[k]
                moment += terms[k] * own[k]
            log_sum[i, g] = largest + math.log(total)
            mean_missed[i, g] = moment / total
    return log_sum, mean_missed


@entry
def _draw_sizes(
    starts: Ints, size: Floats, missed: Floats, log_weight: Floats, logit: Floats, uniform: Floats
) -> Floats:
    """Invert the conditional distribution, which is computed once for each narrow bin of logits."""
    out = np.empty_like(logit)
    for i in range(len(logit)):
        first, last = starts[i], starts[i + 1]
        own, misses, weight = size[first:last], missed[first:last], log_weight[first:last]
        if len(own) == 1:
            out[i] = own[0]
            continue
        low = logit[i].min()
        span = max(logit[i].max() - low, 1e-9)
        width = max(min(span / _LOGIT_BINS, _WIDEST_BIN), span / _MOST_BINS)
        bins = int((logit[i].max() - low) / width) + 1
        cumulative = np.empty((bins, len(own)))
        empty = np.full(bins, -1)
        for d in range(logit.shape[1]):
            b = int((logit[i, d] - low) / width)
            row = cumulative[b]
            if empty[b] < 0:
                _scaled_terms(misses, weight, -np.logaddexp(0.0, low + (b + 0.5) * width), row)
                empty[b] = 0
                for k in range(1, len(own)):
                    row[k] += row[k - 1]
                    empty[b] += row[k - 1] == 0
            target = uniform[i, d] * row[-1]
            k = empty[b]
            while row[k] < target:
                k += 1
            out[i, d] = own[k]
            if 0 < k < len(own) - 1 and own[k + 1] - own[k - 1] > 2:
                share = (target - row[k - 1]) / max(row[k] - row[k - 1], 1e-300)
                out[i, d] = np.rint((own[k - 1] + own[k] + share * (own[k + 1] - own[k - 1])) / 2)
    return out
