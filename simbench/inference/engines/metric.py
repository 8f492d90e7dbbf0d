"""The coordinates and the mass matrix in which NUTS moves, fitted to its warm-up.

Both are chosen from the draws and their gradients together, to bring the posterior as close to a
standard normal as they can in Fisher divergence, as nutpie does. Neither changes the posterior.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from simbench.arrays import Floats

_MOST_DENSE = 300  # parameters, for a full mass matrix
_BENDS = np.linspace(-0.8, 0.8, 17)


class Metric(NamedTuple):
    """The model's point is z = centre + scale (y + bend (sqrt(1 + y^2) - 1)); NUTS moves y.

    A bend stretches one side of a skewed parameter and squeezes the other, which evens out
    funnels and straightens ridges. `covariance` is the inverse mass in y, or its diagonal.
    The methods take NumPy or JAX arrays.
    """

    centre: Floats
    scale: Floats
    bend: Floats
    covariance: Floats
    momentum_root: Floats

    @classmethod
    def unit(cls, size: int) -> Self:
        mass = np.eye(size) if size <= _MOST_DENSE else np.ones(size)
        return cls(np.zeros(size), np.ones(size), np.zeros(size), mass, mass)

    @classmethod
    def fit(cls, points: Floats, gradients: Floats, *, bend: bool) -> Self:
        """Fit to draws of z, and the gradients of the potential there."""
        size = points.shape[1]
        metric = cls.unit(size)._replace(
            centre=np.median(points, axis=0), scale=points.std(axis=0) + 1e-12
        )
        if bend:
            trials = (metric._replace(bend=np.full(size, each)) for each in _BENDS)
            misfits = [np.prod(np.var(own.inward(points, gradients), axis=1), 0) for own in trials]
            metric = metric._replace(bend=_BENDS[np.argmin(misfits, axis=0)])
        covariance, momentum_root = _mass(*metric.inward(points, gradients))
        return metric._replace(covariance=covariance, momentum_root=momentum_root)

    def z(self, y: Any) -> Any:
        return self.centre + self.scale * (y + self.bend * ((1 + y**2) ** 0.5 - 1))

    def slope(self, y: Any) -> Any:
        return self.scale * (1 + self.bend * y / (1 + y**2) ** 0.5)

    def inward(self, z: Any, gradient: Any) -> tuple[Any, Any]:
        """y, and the gradient of the potential in y, which includes the Jacobian."""
        shifted, flat = (z - self.centre) / self.scale + self.bend, 1 - self.bend**2
        y = (shifted - self.bend * (shifted**2 + flat) ** 0.5) / flat
        return y, gradient * self.slope(y) - self._log_slope_gradient(y)

    def outward(self, y: Any, gradient: Any) -> tuple[Any, Any]:
        return self.z(y), (gradient + self._log_slope_gradient(y)) / self.slope(y)

    def _log_slope_gradient(self, y: Any) -> Any:
        return self.scale * self.bend / (1 + y**2) ** 1.5 / self.slope(y)


def _mass(points: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """The geometric mean of the draws' covariance and the gradients' precision; a momentum root."""
    draws, size = points.shape
    scale = ((points.var(axis=0) + 1e-20) / (gradients.var(axis=0) + 1e-20)) ** 0.25
    if size > _MOST_DENSE:
        return scale**2, 1 / scale
    ridge = 0.01 * size / draws * np.eye(size)
    spread = np.atleast_2d(np.cov(points / scale, rowvar=False)) + ridge
    root = np.linalg.cholesky(np.atleast_2d(np.cov(gradients * scale, rowvar=False)) + ridge)
    values, vectors = np.linalg.eigh(root.T @ spread @ root)
    momentum_root = root @ vectors / values.clip(min=1e-12) ** 0.25 / scale[:, None]
    inverse = np.linalg.inv(momentum_root)
    return inverse.T @ inverse, momentum_root
