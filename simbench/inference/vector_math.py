"""exp, log and log gamma for compiled loops. Unlike library calls, these can be vectorised."""

import math

import numpy as np

from simbench.inference.compiled import inner_finite

_LOG_2 = math.log(2)
_HALF_LOG_2_PI = math.log(2 * math.pi) / 2
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@inner_finite
def exp(x: float) -> float:
    """Good to one part in 1e12, and level beyond 700 either way."""
    x = min(max(x, -700.0), 700.0)
    twos = np.floor(x * (1 / _LOG_2) + 0.5)
    t = x - twos * _LOG_2
    value = 1 / 5040 + t * (1 / 40320 + t * (1 / 362880 + t * (1 / 3628800)))
    value = 1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720 + t * value)))
    value = 1 + t * (1 + t * (1 / 2 + t * value))
    return float(value * np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64))


@inner_finite
def log(x: float) -> float:
    """Good to 1e-12 for x from 1e-300 to 1e300, by the series of artanh."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    rest = np.int64(bits - (twos << 52)).view(np.float64)
    z = (rest - 1) / (rest + 1)
    t = z * z
    series = 1 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t * (1 / 9 + t * (1 / 11 + t * (1 / 13))))))
    return float(np.int32(twos) * _LOG_2 + 2 * z * series)


@inner_finite
def log_gamma(x: float) -> float:
    """Stirling's series at x + 8, stepped back down to x. It is for x from 1e-250 to 1e30."""
    y = x + 8
    inverse = 1 / y
    t = inverse * inverse
    series = (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t * (1 / 1680 - t * (1 / 1188))))) * inverse
    steps = x * (x + 1) * (x + 2) * (x + 3) * (x + 4) * (x + 5) * (x + 6) * (x + 7)
    return (y - 0.5) * log(y) - y + _HALF_LOG_2_PI + series - log(steps)
