"""What the tried designs say about all the others: a Gaussian process for each metric.

Each metric is put on a scale where its noise is close to normal and its trend close to straight.
The process adds a smooth departure from that trend, so a metric may rise and then fall.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from simbench.arrays import Floats, Ints
from simbench.design.space import Axis, Space
from simbench.design.targets import ANSWERED, Measured, Target
from simbench.scoring.names import SHARES, SIZES

_FEATURES = 150
_LENGTH = 0.7  # of the Matern 3/2 kernel, as a share of an axis
_AMPLITUDES = np.geomspace(0.1, 5, 9)
_TREND_SD = 5.0
_FAR = 3.0  # from a limit, on the log scale; how much further does not matter
_LEAST_ERROR = 5e-4
_POOLING = 30  # replicates' worth of weight on the typical variance, since a few give a poor one


class Basis:
    """The columns of a linear trend, then the leading eigenfunctions of the kernel."""

    def __init__(self, space: Space) -> None:
        trend = [np.ones(len(space.indices))]
        smooth = np.ones((len(space.indices), 1))
        sizes = [1.0]
        for axis, index in zip(space.axes, space.indices.T, strict=True):
            values, vectors = np.linalg.eigh(_kernel(axis))
            products = np.outer(sizes, values.clip(min=0))
            kept = np.argsort(-products, axis=None, kind="stable")[:_FEATURES]
            before, of_axis = np.unravel_index(kept, products.shape)
            vectors = vectors * np.sqrt(values.clip(min=0)) * np.sign(vectors[0] + 1e-9)
            vectors = vectors[:, of_axis]
            smooth, sizes = smooth[:, before] * vectors[index], products.ravel()[kept].tolist()
            trend += [axis.places[index] - 0.5] if axis.is_numeric else []
        self.trends = len(trend)
        self.matrix: Floats = np.column_stack([*trend, smooth])


def _kernel(axis: Axis) -> Floats:
    if not axis.is_numeric:
        return np.asarray((1 + np.eye(len(axis.values))) / 2)
    apart = np.sqrt(3) * abs(axis.places[:, None] - axis.places) / _LENGTH
    return np.asarray((1 + apart) * np.exp(-apart))


@dataclass(frozen=True)
class Scale:
    """Logs for sizes, angles for shares, and for the rest a line that flattens far out."""

    kind: str
    centre: float
    unit: float

    @classmethod
    def of(cls, target: Target, values: Floats, errors: Floats) -> Self:
        limits = [limit for limit in (target.at_least, target.at_most) if limit is not None]
        centre = float(np.median(limits or values))
        if target.metric in (*SHARES, ANSWERED):
            return cls("share", 0.0, 1.0)
        if target.metric in SIZES:
            return cls("size", centre or 1.0, 1.0)
        return cls("other", centre, 3 * float(np.median(abs(values - centre) + errors)) or 1.0)

    def forward(self, value: ArrayLike) -> Floats:
        value = np.asarray(value, dtype=float)
        if self.kind == "share":
            return np.asarray(2 * np.arcsin(np.sqrt(value.clip(0, 1))) - np.pi / 2)
        if self.kind == "size":
            return np.asarray(np.log((value / self.centre).clip(np.exp(-_FAR), np.exp(_FAR))))
        return np.asarray(np.arcsinh((value - self.centre) / self.unit))

    def to_original_scale(self, scaled: Floats) -> Floats:
        if self.kind == "share":
            return np.asarray((1 + np.sin(scaled.clip(-np.pi / 2, np.pi / 2))) / 2)
        if self.kind == "size":
            return np.asarray(self.centre * np.exp(scaled))
        return np.asarray(self.centre + self.unit * np.sinh(scaled))

    def observe(
        self, metric: str, value: Floats, error: Floats, n: Floats
    ) -> tuple[Floats, Floats]:
        """Scaled values, less the bias that scaling a noisy mean brings, and their variances."""
        if self.kind == "share":
            spread = value * (1 - value)
            usable = spread > 0
            binomial = np.where(usable, n * error**2 / np.where(usable, spread, 1), np.nan)
            share = _pooled(binomial, n) if usable.any() else np.ones(len(n))
            return self.forward((value * n + share / 4) / (n + share / 2)), share / n
        if self.kind == "size":
            variance = _pooled(n * (error / value.clip(min=1e-300)) ** 2, n) / n
            is_root = metric in ("rmse", "empirical_se", "model_se", "cv")
            return self.forward(value) + variance * (1 if is_root else 0.5), variance
        return self.forward(value), error**2 / (self.unit**2 + (value - self.centre) ** 2)


def _pooled(variances: Floats, n: Floats) -> Floats:
    typical = np.nanmedian(variances)
    filled = np.where(np.isnan(variances), typical, variances)
    return np.asarray((n * filled + _POOLING * typical) / (n + _POOLING))


@dataclass(frozen=True)
class Surrogate:
    """Draws of a target's metric, on its scale, shaped (designs, draws)."""

    scale: Scale
    draws: Floats

    def is_flattened(self, designs: Sequence[int]) -> bool:
        """Whether any of these is so far from the limit that the scale no longer follows it."""
        furthest = abs(self.draws[list(designs)].mean(axis=1)).max()
        return self.scale.kind == "size" and bool(furthest > 0.85 * _FAR)


def fit_surrogate(
    target: Target,
    designs: Ints,
    measured: Sequence[Measured],
    basis: Basis,
    size: int,
    rng: np.random.Generator,
) -> Surrogate | None:
    """None if nothing could be measured. The amplitude of the process is averaged over."""
    value, error, n = np.array(measured, dtype=float).T
    wild = (n > 0) & ~np.isfinite(value) & (target.metric in SIZES)
    usable = np.isfinite(value) & np.isfinite(error)
    if not usable.any():
        return None
    scale = Scale.of(target, value[usable], error[usable])
    y, variance = np.full(len(n), _FAR), np.ones(len(n))
    y[usable], variance[usable] = scale.observe(
        target.metric, value[usable], error[usable], n[usable]
    )
    known = usable | wild
    weight = 1 / np.sqrt(variance[known] + _LEAST_ERROR**2)
    x, y = basis.matrix[designs[known]] * weight[:, None], y[known] * weight

    fits, evidence = [], []
    for amplitude in _AMPLITUDES:
        sd = np.where(np.arange(x.shape[1]) < basis.trends, _TREND_SD, amplitude)
        root = linalg.cholesky((x * sd).T @ (x * sd) + np.eye(len(sd)))
        whitened = linalg.solve_triangular(root, (x * sd).T @ y, trans="T")
        fits.append((sd, root, whitened))
        evidence.append(whitened @ whitened / 2 - np.log(root.diagonal()).sum())
    weights = [
        sd[:, None]
        * linalg.solve_triangular(root, whitened[:, None] + rng.standard_normal((len(sd), count)))
        for (sd, root, whitened), count in zip(
            fits, rng.multinomial(size, special.softmax(evidence)), strict=True
        )
        if count
    ]
    return Surrogate(scale, basis.matrix @ rng.permutation(np.hstack(weights), axis=1))
