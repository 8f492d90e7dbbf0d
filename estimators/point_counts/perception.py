"""The chance of detection by time and distance: equations 3.11 to 3.16, and appendix B.

Distances are shares of w, and densities are per unit of (r / w)^2. Parameters have one value for
each pattern, which `pattern` picks from.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from .families import log_one_less
from .tally import Records

DISC_NODES = 32
_TINY = 1e-300


@dataclass(frozen=True)
class Cues:
    """By time t an animal has given (phi t)^shape cues, on average. No shape is a constant rate.

    `groups` holds each group's share of the animals and its log phi.
    """

    groups: Sequence[tuple[Any, Array]]
    shape: Array | None

    def by(self, time: Any, noticed: Any = 1.0) -> Array:
        """The chance that a cue is noticed by a time."""
        chances = (
            share * -jnp.expm1(-noticed * self._expected(log_phi, ..., time))
            for share, log_phi in self.groups
        )
        return jnp.asarray(sum(chances))

    def log_within(self, records: Records, log_noticed: Any) -> Array:
        """The log chance that the first cue to be noticed falls in each record's interval."""
        noticed, total = jnp.exp(log_noticed), jnp.asarray(_TINY)
        for share, log_phi in self.groups:
            start, stop = self._expected(log_phi, records.pattern, records.time.T)
            total += share * jnp.exp(-noticed * start) * -jnp.expm1(-noticed * (stop - start))
        return jnp.log(total)

    def log_at(self, records: Records, log_noticed: Any) -> Array:
        """The log density of the first cue to be noticed, at each record's exact time."""
        time, shape = records.time[:, 0], 1.0 if self.shape is None else self.shape
        first, *other = (
            jnp.log(share)
            + shape * log_phi[records.pattern]
            - jnp.exp(log_noticed) * self._expected(log_phi, records.pattern, time)
            for share, log_phi in self.groups
        )
        rise = 0.0 if self.shape is None else jnp.log(shape) + (shape - 1) * jnp.log(time)
        return jnp.asarray(log_noticed + rise + (jnp.logaddexp(first, *other) if other else first))

    def _expected(self, log_phi: Array, pattern: Any, time: Any) -> Array:
        if self.shape is None:
            return jnp.asarray(jnp.exp(log_phi)[pattern] * time)
        log_time = jnp.log(jnp.where(time > 0, time, 1))
        return jnp.where(time > 0, jnp.exp(self.shape * (log_phi[pattern] + log_time)), 0)


@dataclass(frozen=True)
class Perception:
    """g is half-normal, or hazard-rate if there is a `hazard_shape`."""

    cues: Cues
    log_sigma: Mapping[str, Array]
    hazard_shape: Array | None

    def p_det(self, duration: Any) -> Array:
        """The chance of detection for an animal within w."""
        centre, edge = jnp.zeros(1), jnp.ones(1)
        if "event" not in self.log_sigma:
            return self.cues.by(duration) * self._perceptible(..., centre, edge)
        radius, weight = _rings(centre, edge, DISC_NODES)
        return (weight * self.detected(radius, duration)).sum(axis=0)

    def detected(self, radius: Any, duration: Any) -> Array:
        """The chance of detection for an animal at a distance."""
        state, event = (jnp.exp(self._log_g(kind, ..., radius)) for kind in ("state", "event"))
        return state * self.cues.by(duration, event)

    def beyond_w(self) -> Array:
        """Perceptible animals beyond w, for each animal within it, under state perception."""
        return self._perceptible(..., jnp.ones(1), jnp.full(1, jnp.inf))

    def log_chance(
        self, records: Records, log_when: Callable[[Records, Any], Array], band_nodes: int
    ) -> Array:
        """The log chance, or density, that an animal within w gives each record."""
        pattern, (inner, outer) = records.pattern, records.distance.T

        def at(radius: Any) -> Array:
            log_noticed = self._log_g("event", pattern, radius)
            return self._log_g("state", pattern, radius) + log_when(records, log_noticed)

        if not band_nodes:
            return at(outer)
        if "event" not in self.log_sigma:
            perceptible = self._perceptible(pattern, inner, outer)
            return jnp.log(perceptible + _TINY) + log_when(records, 0.0)
        radius, weight = _rings(inner, outer, band_nodes)
        return jnp.log((weight * jnp.exp(at(radius))).sum(axis=0) + _TINY)

    def _log_g(self, kind: str, pattern: Any, radius: Any) -> Array:
        if kind not in self.log_sigma:
            return jnp.zeros(())
        return log_detection(radius, self.log_sigma[kind][pattern], self.hazard_shape)

    def _perceptible(self, pattern: Any, inner: Any, outer: Any) -> Array:
        """The share of animals that are in a band and can be perceived. It may have no end."""
        is_open = jnp.isinf(outer)
        outer = jnp.where(is_open, inner, outer)
        area = jnp.exp(2 * self.log_sigma["state"])[pattern]
        if self.hazard_shape is None:
            part = jnp.where(is_open, 1, -jnp.expm1((inner**2 - outer**2) / area))
            return area * jnp.exp(-(inner**2) / area) * part
        radius, weight = _rings(jnp.where(is_open, 0, inner), outer, DISC_NODES)
        inside = (weight * jnp.exp(self._log_g("state", pattern, radius))).sum(axis=0)
        plane = area * jnp.exp(special.gammaln(jnp.maximum(1 - 2 / self.hazard_shape, 1e-12)))
        return jnp.where(is_open, jnp.maximum(plane - inside, 0), inside)


def log_detection(radius: Any, log_sigma: Any, hazard_shape: Any) -> Array:
    """The log of exp(-(r / sigma)^2); or, with a shape b, of 1 - exp(-(r / sigma)^-b)."""
    if hazard_shape is None:
        return jnp.asarray(-(radius**2) * jnp.exp(-2 * log_sigma))
    log_ratio = log_sigma - jnp.log(jnp.maximum(radius, 1e-12))
    return log_one_less(-jnp.exp(jnp.minimum(hazard_shape * log_ratio, 5)))


def _rings(inner: Any, outer: Any, nodes: int) -> tuple[Array, Array]:
    """Gauss-Legendre radii, and their shares of the disc, shaped (nodes, bands).

    The rule is in r and not r^2, which puts more nodes near the observer, where a small sigma
    needs them.
    """
    place, weight = (part[:, None] for part in np.polynomial.legendre.leggauss(nodes))
    radius = inner + (outer - inner) * (1 + place) / 2
    return radius, weight * radius * (outer - inner)
