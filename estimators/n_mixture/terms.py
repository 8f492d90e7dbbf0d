"""The sum over N of an N-mixture likelihood, as a short sum with no upper bound to choose.

Each count y_k picks a subset of the N animals. Write m for the number of different animals in those
subsets: then the product of C(N, y_k) is the sum of a_m C(N, m), from the largest count to their
total. The mean of C(N, m) q^(N - m) has a closed form for the Poisson and the negative binomial.
With two Poisson counts this is the bivariate Poisson (Dennis, Morgan and Ridout 2015).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from simbench import Floats, inference


class Terms(NamedTuple):
    """log(a_m / m!) for m from `first` on. Under a bound, m is N itself."""

    first: int
    log_weight: Floats


@lru_cache(maxsize=8192)
def terms_of(counts: tuple[int, ...], bound: int | None) -> Terms:
    """`counts` are those of one sample's visits, largest first."""
    first = counts[0]
    if bound is not None:
        size = np.arange(first, bound + 1.0)
        ways = sum(inference.log_choose(size, count) for count in counts)
        return Terms(first, np.asarray(ways - special.gammaln(size + 1)))
    log_factorial = special.gammaln(np.arange(sum(counts) + 1.0) + 1)
    log_weight = -log_factorial[[first]]
    for count in filter(None, counts[1:]):
        seen, grown = first + np.arange(len(log_weight)), np.full(len(log_weight) + count, -np.inf)
        for new in range(count + 1):  # of this count, `new` are animals that no other count held
            old = count - new
            ways = log_factorial[seen] - log_factorial[seen - old] - log_factorial[old]
            part = grown[new : new + len(seen)]
            np.logaddexp(part, log_weight + ways - log_factorial[new], out=part)
        log_weight = grown
    return Terms(first, log_weight)
