"""Compiled Hamiltonian Monte Carlo for the pooled model."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from simbench import Floats, inference

from .chances import State
from .density import evaluate, refresh
from .model import Model
from .spread_move import move_spread, redraw_sds

_MOST_LEAPS = 200
_DIVERGENT = 1000.0  # a rise in energy, as in Stan


class Metric(NamedTuple):
    """A momentum moves the shared parameters by `root`. Each unit's three effects `follow` them,
    and move by their `unit_root` too."""

    root: Floats  # (shared, shared)
    follow: Floats  # (shared, 3 units)
    unit_root: Floats  # (units, 3, 3)


class Record(NamedTuple):
    """Draws along the first axis."""

    shared: Floats
    size: Floats
    units: Floats  # (draws, 4, units), as `refresh` fills them
    diverged: Floats  # 1 or 0


@inference.entry
def advance(
    model: Model,
    state: State,
    metric: Metric,
    step: float,
    duration: float,
    target: float,
    out: Record,
    rng: np.random.Generator,
) -> float:
    """Fill `out`. With a `target` acceptance above zero, the step adapts; return the last one."""
    work = np.empty((6, len(state.point)))
    gradient, momentum, start = work[0], work[1], work[2]
    for draw in range(len(out.size)):
        before, prior = evaluate(model, state, gradient, True)
        energy = -before - prior
        for j in range(len(start)):
            start[j], momentum[j] = state.point[j], rng.standard_normal()
            energy += momentum[j] ** 2 / 2
        # Steps of varied size get into, and out of, the posterior's narrow places.
        leaps = min(max(round(duration / step * rng.uniform(0.7, 1.3)), 2), _MOST_LEAPS)
        size = step * min(rng.uniform(0.5, 1.5), 1.15)
        for leap in range(leaps):
            _push(metric, gradient, size / 2 if leap == 0 else size, momentum, work[3])
            _move(metric, momentum, size, state.point)
            likelihood, prior = evaluate(model, state, gradient, leap == leaps - 1)
        _push(metric, gradient, size / 2, momentum, work[3])
        gain = energy + likelihood + prior
        for j in range(len(start)):
            gain -= momentum[j] ** 2 / 2
        acceptance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
        out.diverged[draw] = not (math.isfinite(gain) and gain > -_DIVERGENT)
        if rng.random() >= acceptance:
            likelihood = before
            for j in range(len(start)):
                state.point[j] = start[j]
        groupings = model.effect.shape[1]
        move_spread(model, state, draw % groupings if groupings else -1, likelihood, work, rng)
        redraw_sds(model, state, rng)
        refresh(model, state, out.units[draw], rng)
        out.size[draw] = state.size[0]
        for j in range(len(state.values)):
            out.shared[draw, j] = state.point[j]
        if target > 0:
            step *= math.exp((acceptance - target) / math.sqrt(1 + draw))
    return step


@inference.inner
def _push(metric: Metric, gradient: Floats, size: float, momentum: Floats, pull: Floats) -> None:
    shared = len(metric.root)
    of_units = gradient[shared:]
    for j in range(shared):
        total, row = gradient[j], metric.follow[j]
        for m in range(len(row)):
            total += row[m] * of_units[m]
        pull[j] = size * total
    for j in range(shared):
        for m in range(shared):
            momentum[m] += metric.root[j, m] * pull[j]
    for i in range(len(metric.unit_root)):
        for a in range(3):
            for b in range(3):
                momentum[shared + 3 * i + b] += (
                    size * metric.unit_root[i, a, b] * of_units[3 * i + a]
                )


@inference.inner
def _move(metric: Metric, momentum: Floats, size: float, point: Floats) -> None:
    shared = len(metric.root)
    of_units = point[shared:]
    for j in range(shared):
        total, row = 0.0, metric.follow[j]
        for m in range(shared):
            total += metric.root[j, m] * momentum[m]
        point[j] += size * total
        for m in range(len(row)):
            of_units[m] += size * total * row[m]
    for i in range(len(metric.unit_root)):
        for a in range(3):
            for b in range(3):
                of_units[3 * i + a] += (
                    size * metric.unit_root[i, a, b] * momentum[shared + 3 * i + b]
                )


@inference.entry
def add_curvature(model: Model, state: State, across: Floats, within: Floats) -> None:
    """Add minus the Hessian: its rows for the shared parameters, and its block for each unit.

    No two units meet in it, so one difference of gradients serves them all.
    """
    shared, gradients, nudge = len(state.values), np.empty((2, len(state.point))), 1e-3
    evaluate(model, state, gradients[0], False)
    for j in range(shared + 3):
        moved = range(j, j + 1) if j < shared else range(j, len(state.point), 3)
        for m in moved:
            state.point[m] += nudge
        evaluate(model, state, gradients[1], False)
        for m in moved:
            state.point[m] -= nudge
        for m in range(0 if j < shared else shared, len(state.point)):
            change = (gradients[0, m] - gradients[1, m]) / nudge
            if j < shared:
                across[j, m] += change
            else:
                within[(m - shared) // 3, (m - shared) % 3, j - shared] += change
