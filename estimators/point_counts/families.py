"""Distributions of the time to detection, at a rate of 1, as functions of the log of the time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special, stats

_SERIES_TERMS, _FRACTION_TERMS = 40, 14


@dataclass(frozen=True)
class Family:
    """`log_density` is that of log time. Both functions take a vector of log times and a shape."""

    log_survival: Callable[[Array, Any], Array]
    log_density: Callable[[Array, Any], Array]
    has_shape: bool = True


def log_one_less(log_value: Array) -> Array:
    """log(1 - exp(x)), kept finite where x rounds to zero."""
    return jnp.log(-jnp.expm1(jnp.minimum(log_value, -1e-300)))


def _tail_factor(x: Array, a: Array, is_low: Array) -> Array:
    """The incomplete gamma function over x^a exp(-x): the lower one if `is_low`, else the upper.

    A series and a continued fraction, both of fixed length, compile to one loop that is many times
    faster than JAX's own. The error is below 1e-8 up to a shape of 30, and 1e-4 up to 100.
    """
    coefficients = jnp.cumprod(1 / jnp.add.outer(jnp.arange(_SERIES_TERMS), a), axis=0)
    low, fourths = jnp.where(is_low, x, 0), [jnp.zeros(())] * 4
    for n in reversed(range(_SERIES_TERMS)):  # four sums at once keep the processor busy
        fourths[n % 4] = fourths[n % 4] * low**4 + coefficients[n]
    series = fourths[0] + low * (fourths[1] + low * (fourths[2] + low * fourths[3]))
    # The fraction is built from its far end as top / bottom, so that it needs no divisions.
    step = 1 / jnp.where(is_low, a + 3, x)
    top, bottom = 1 + (2 * _FRACTION_TERMS + 1 - a) * step, jnp.ones_like(step)
    for n in range(_FRACTION_TERMS, 0, -1):
        top, bottom = (1 + (2 * n - 1 - a) * step) * top - n * (n - a) * step**2 * bottom, top
    return jnp.where(is_low, series, step * bottom) / jnp.where(is_low, 1, top)


def _from_tail_factor(log_front: Array, factor: Array, is_low: Array) -> Array:
    lower = jnp.minimum(jnp.exp(log_front) * factor, 1 - 1e-15)
    return jnp.where(is_low, 0, log_front) + jnp.log1p(jnp.where(is_low, -lower, factor - 1))


@jax.custom_jvp
def _gamma_log_survival(log_x: Array, a: Array) -> Array:
    x = jnp.exp(log_x)
    is_low = x < a + 3
    return _from_tail_factor(_gamma_log_density(log_x, a), _tail_factor(x, a, is_low), is_low)


@_gamma_log_survival.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """A central difference for the factor's slope in a is far cheaper than the chain rule."""
    (log_x, a), step = primals, 1e-5 * primals[1]
    x, log_front = jnp.exp(log_x), _gamma_log_density(log_x, a)
    is_low = x < a + 3
    above, below = _tail_factor(x, jnp.stack([a + step, a - step])[:, None], is_low)
    factor = (above + below) / 2
    value = _from_tail_factor(log_front, factor, is_low)
    hazard = jnp.exp(log_front - value)
    slope = factor * (log_x - special.digamma(a)) + (above - below) / (2 * step)
    return value, hazard * (jnp.where(is_low, -slope, slope) * tangents[1] - tangents[0])


def _gamma_log_density(log_x: Array, a: Array) -> Array:
    return a * log_x - jnp.exp(log_x) - special.gammaln(a)


def _lognormal_log_survival(log_x: Array, a: Array) -> Array:
    tail = special.erfc(jnp.abs(log_x / a) / 2**0.5) / 2
    return jnp.log(jnp.where(log_x > 0, tail, 1 - tail) + 1e-300)


FAMILIES = {
    "exponential": Family(lambda s, _: -jnp.exp(s), lambda s, _: s - jnp.exp(s), has_shape=False),
    "gamma": Family(_gamma_log_survival, _gamma_log_density),
    "weibull": Family(
        lambda s, a: -jnp.exp(a * s), lambda s, a: jnp.log(a) + a * s - jnp.exp(a * s)
    ),
    "lognormal": Family(_lognormal_log_survival, lambda s, a: stats.norm.logpdf(s, 0, a)),
}
