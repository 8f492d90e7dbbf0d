"""The figures of a point-count fit."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from simbench import Curve, Estimate, Floats, PointCount, inference

from .quantities import Animals, positive_draws

TIMES, DISTANCES = "Times of detection", "Distances of detection"
_POINTS = 41
_BINS = 10
_DRAWS = 2000
_FEWEST_IN_A_BAND = 5


def view(data: PointCount) -> tuple[Floats, Floats]:
    """The times, and the distances over w, at which the model is to give its curves."""
    times = np.union1d(np.linspace(0, data.duration, _POINTS), _edges(data.time, data.duration))
    radii = np.linspace(0, 1, _POINTS)
    if data.distance is not None and data.w:
        radii = np.union1d(radii, _edges(data.distance, data.w) / data.w)
    return np.maximum(times, 1e-6 * data.duration), radii


def figures(
    fitted: inference.ModelFit, data: PointCount, animals: Animals, rng: np.random.Generator
) -> Iterator[Curve]:
    """Curves, and the checks made from them, are for a survey with average covariates."""
    times, radii = view(data)
    by_time, minutes = fitted.estimate("by_time", link="logit"), "Time (minutes)"
    yield Curve("Detection over time", minutes, "Chance of detection by then", times, by_time)
    reached = positive_draws(fitted, ["by_time"], _DRAWS, rng)[0] * (times > times[0])
    if data.durations is None:
        yield _check(TIMES, minutes, data.time, data.count, times, reached, rng)
    if data.distance is not None and data.w:
        by_distance, metres = fitted.estimate("by_distance", link="logit"), "Distance (metres)"
        yield Curve(
            "Detection over distance", metres, "Chance of detection", data.w * radii, by_distance
        )
        height = positive_draws(fitted, ["by_distance"], _DRAWS, rng)[0] * radii
        rings = (height[:, 1:] + height[:, :-1]) * np.diff(radii)
        reached = np.pad(rings.cumsum(axis=1), ((0, 0), (1, 0)))
        inside = data.distance[:, 1] <= data.w
        within = data.distance[inside], data.count[inside]
        yield _check(DISTANCES, metres, *within, data.w * radii, reached, rng)
        yield from _time_by_distance(data.time[inside], *within, data.w)

    totals = data.totals.astype(np.int64)
    predicted = animals.new_totals(_DRAWS // 2)
    edges = np.unique(np.linspace(0, totals.max() + 2, _BINS + 3).astype(int))
    tallies = [
        np.histogram(counts.clip(max=edges[-2]), edges)[0] for counts in (totals, *predicted)
    ]
    labels = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in itertools.pairwise(edges)]
    labels[-1] = f"{edges[-2]}+"
    expected = Estimate.from_draws(tallies[1:])
    yield Curve("Counts", "Animals detected at a survey", "Surveys", labels, expected, tallies[0])


def _time_by_distance(time: Floats, distance: Floats, count: Floats, w: float) -> Iterator[Curve]:
    """The data alone. Far animals are detected later if each cue must be perceived afresh."""
    edges = _edges(distance, w)
    band = np.searchsorted(edges, distance[:, 1]).clip(1, len(edges) - 1) - 1
    animals, sums, squares = (
        np.bincount(band, count * time.mean(axis=1) ** power, len(edges) - 1) for power in range(3)
    )
    if (shown := animals >= _FEWEST_IN_A_BAND).sum() > 1:
        mean = sums[shown] / animals[shown]
        variance = (squares[shown] / animals[shown] - mean**2).clip(min=0) / (animals[shown] - 1)
        names = np.array([f"{low:.3g}-{high:.3g}" for low, high in itertools.pairwise(edges)])
        yield Curve(
            "Time against distance, in the data",
            "Distance (metres)",
            "Mean time of first detection (minutes)",
            names[shown],
            inference.wald(mean, np.sqrt(variance)),
        )


def _edges(ends: Floats, limit: float) -> Floats:
    """The data's own breaks, or even ones for exact values."""
    if len(ends) and (ends[:, 0] < ends[:, 1]).all():
        return np.union1d(ends[ends <= limit], [0, limit])
    return np.linspace(0, limit, _BINS + 1)


def _check(
    title: str,
    label: str,
    ends: Floats,
    count: Floats,
    grid: Floats,
    reached: Floats,
    rng: np.random.Generator,
) -> Curve:
    """Detections by interval, given their total. `reached` is cumulative over `grid`."""
    edges = _edges(ends, grid[-1])
    observed = np.bincount(
        np.searchsorted(edges, ends[:, 1]).clip(1, len(edges) - 1) - 1, count, len(edges) - 1
    )
    at = np.abs(grid - edges[:, None]).argmin(axis=1)
    shares = np.nan_to_num(np.diff(reached[:, at], axis=1)).clip(min=1e-300)
    predicted = rng.multinomial(int(count.sum()), shares / shares.sum(axis=1, keepdims=True))
    names = [f"{low:.3g}-{high:.3g}" for low, high in itertools.pairwise(edges)]
    return Curve(
        title, label, "Detections (animals)", names, Estimate.from_draws(predicted), observed
    )
