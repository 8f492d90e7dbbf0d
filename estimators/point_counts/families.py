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
    """`log_density` is that of log time. Both functions take (log time, shape)."""

    log_survival: Callable[[Array, Any], Array]
    log_density: Callable[[Array, Any], Array]
    has_shape: bool = True


def log_one_less(log_value: Array) -> Array:
    """log(1 - exp(x)), kept finite where x rounds to zero."""
    return jnp.log(-jnp.expm1(jnp.minimum(log_value, -1e-300)))


def _log_upper_gamma(log_x: Array, a: Array) -> Array:
    """The log of the regularised upper incomplete gamma function.

    A series below a + 3 and a continued fraction above it, both of fixed length, compile to one
    loop that is many times faster than JAX's own. The error is below 1e-8 up to a shape of 30,
    and 1e-4 up to 100.
    """
    x = jnp.exp(log_x)
    low, high = jnp.minimum(x, a + 3), jnp.maximum(x, a + 3)
    series = jnp.ones_like(low)
    for n in range(_SERIES_TERMS, 0, -1):
        series = 1 + series * low * (1 / (a + n))
    # The fraction is built from its far end as top / bottom, so that it needs no divisions.
    step = 1 / high
    top, bottom = 1 + (2 * _FRACTION_TERMS + 1 - a) * step, jnp.ones_like(high)
    for n in range(_FRACTION_TERMS, 0, -1):
        top, bottom = (1 + (2 * n - 1 - a) * step) * top - n * (n - a) * step**2 * bottom, top
    log_front = a * log_x - x - special.gammaln(a)
    is_low = x < a + 3
    lower = jnp.minimum(jnp.exp(log_front) * series / a, 1 - 1e-15)
    return jnp.where(is_low, 0, log_front - log_x) + jnp.log1p(
        jnp.where(is_low, -lower, bottom / top - 1)
    )


@jax.custom_jvp
def _gamma_log_survival(log_x: Array, a: Array) -> Array:
    return _log_upper_gamma(log_x, a)


@_gamma_log_survival.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Minus the hazard in x, and a central difference in a: far cheaper than the chain rule."""
    (log_x, a), step = primals, 1e-5 * primals[1]
    above, below = _log_upper_gamma(log_x, a + step), _log_upper_gamma(log_x, a - step)
    value = (above + below) / 2
    hazard = jnp.exp(_gamma_log_density(log_x, a) - value)
    return value, (above - below) / (2 * step) * tangents[1] - hazard * tangents[0]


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
