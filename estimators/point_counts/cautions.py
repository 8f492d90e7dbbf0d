"""What a reader of a point-count fit has to know."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from simbench import PointCount, inference

_FEW_DETECTIONS = 10
_LEAST_RADIUS = 2  # metres


def warnings(data: PointCount, *, mixture: bool, has_shape: bool) -> Iterator[str]:
    """Reasons that the counts cannot say how many animals were missed."""
    total = int(data.count.sum())
    if total < _FEW_DETECTIONS:
        yield (
            f"There are {f'too few detections ({total})' if total else 'no detections'}, so the "
            "priors, not the data, decide detection and abundance."
        )
        return
    if data.distance is not None and data.w:
        exact = data.distance[:, 0] == data.distance[:, 1]
        if data.w < _LEAST_RADIUS or (exact.all() and data.distance.max() < data.w / 20):
            yield (
                f"The distances reach {data.distance.max():g} and w is {data.w:g}. Both "
                f"should be in "
                "metres, or the density, which is by the hectare, is wrong."
            )
    low, high = data.time.T
    # The first interval tells a mixture nothing about the rate.
    starts = [high[low == 0].max(initial=0) if mixture else 0.0]
    if has_shape:  # the counts may rise to a peak, so long as they then fall
        starts.append(max(starts[0], data.duration / 2))
    if not any(_falls(data, start) for start in starts):
        yield (
            "Detections do not fall off with time, so nothing shows how many animals were missed. "
            "The priors decide detection and abundance, and p_det may be far lower than shown."
        )
    if (low < high).all() and len(np.unique(high)) < (needed := 2 + mixture + has_shape):
        yield (
            f"Detections fall in only {len(np.unique(high))} time intervals, and this model needs "
            f"{needed}. The priors decide part of the answer: use a simpler model."
        )


def _falls(data: PointCount, start: float) -> bool:
    """Whether detections from `start` on come earlier, on average, than at a steady rate."""
    low, high = data.time.T
    start = high[(low < start) & (start < high)].max(initial=start)
    late = (low >= start) & (high > start)
    if not late.any():
        return bool(start < data.duration)
    middle = np.average(data.time[late].mean(axis=1), weights=data.count[late])
    return bool(middle < (start + data.duration) / 2 - 1e-9)


def notes(
    data: PointCount, designs: Mapping[str, inference.Design], *, by_detection: bool
) -> Iterator[str]:
    totals = data.totals
    yield (
        f"{len(totals)} surveys, {int((totals == 0).sum())} of them with no detections; "
        f"{int(totals.sum())} detections."
    )
    if data.left_out:
        yield f"Truncation left out {data.left_out} of the detections."
    if by_detection and totals.min() > 0 and np.exp(-totals.mean()) * len(totals) > 3:
        yield "Every survey has a detection. If any had none, give each a row with no time."
    if data.is_open:
        yield f"The last band has no end, so lambda, p_det and N_total are for within {data.w:g}."
    for name, design in designs.items():
        sizes = np.abs(design.matrix[design.fitted]).mean(axis=0)
        for term in np.array(design.names)[sizes > 10]:
            yield f"The priors suit covariates of about 1, and {term} in {name} is not: scale() it."
