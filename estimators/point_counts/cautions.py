"""What a reader of a point-count fit has to know."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from simbench import InputError, PointCount, Survey

_FEW_DETECTIONS = 10
_LEAST_RADIUS = 2  # metres


def warnings(data: PointCount, *, mixture: bool, has_shape: bool) -> Iterator[str]:
    """Reasons that the counts cannot say how many animals were missed."""
    total = int(data.count.sum())
    if total < _FEW_DETECTIONS:
        yield (
            f"There are {f'too few detections ({total})' if total else 'no detections'}, so the "
            "data can say little about detection or abundance."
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
    if data.durations is not None:  # only the surveys that went on to the end show a fall
        whole = data.durations[data.survey] == data.durations.max()
        data = replace(
            data, time=data.time[whole], count=data.count[whole], duration=data.durations.max()
        )
    if not any(_falls(data, start) for start in starts):
        yield (
            "Detections do not fall off with time, so nothing shows how many animals were missed. "
            "The data do not bound abundance, and p_det may be far lower than shown."
        )
    if (low < high).all() and len(np.unique(high)) < (needed := 2 + mixture + has_shape):
        yield (
            f"Detections fall in only {len(np.unique(high))} time intervals, and this model needs "
            f"{needed}. The data cannot determine it: use a simpler model."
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


def surveyed_rows(
    survey: Survey, counts: Sequence[str] | None, covariates: Sequence[str], skip: bool
) -> tuple[Survey, Survey | None, list[str]]:
    """The rows to fit, those with no counts, and notes. With `skip`, a row needs covariates."""
    unsurveyed, notes = None, []
    if counts and len(survey):
        is_empty = (
            survey.table.select(pl.all_horizontal(pl.col(counts).is_null())).to_series().to_numpy()
        )
        if is_empty.all():
            raise InputError(f"{survey.source}: every count is empty. Fill in the surveys made.")
        if is_empty.any():
            survey, unsurveyed = survey.take(~is_empty), survey.take(is_empty)
            notes.append(f"Surveys with no count at all ({len(unsurveyed)}) are not fitted.")
    for column in covariates:
        if (lacks := survey.table[column].is_null().to_numpy()).any():
            if not skip:
                fix = "Fill it in, or leave out such rows with --set skip_incomplete=true."
                raise survey.error(int(lacks.argmax()), f"{survey.header(column)} is empty. {fix}")
            survey = survey.take(~lacks)
            notes.append(f"Rows with no {survey.header(column)} ({lacks.sum()}) are left out.")
    return survey, unsurveyed, notes


def notes(data: PointCount, *, by_detection: bool) -> Iterator[str]:
    totals = data.totals
    yield (
        f"{len(totals)} surveys, {int((totals == 0).sum())} of them with no detections; "
        f"{int(totals.sum())} detections."
    )
    if data.durations is not None:
        short = (data.durations < data.duration).sum()
        yield f"In {short} of the surveys the last intervals are empty, and are read as not made."
    if data.left_out:
        yield f"Truncation left out {data.left_out} of the detections."
    if by_detection and totals.min() > 0 and np.exp(-totals.mean()) * len(totals) > 3:
        yield "Every survey has a detection. If any had none, give each a row with no time."
    if data.is_open:
        yield f"The last band has no end, so lambda, p_det and N_total are for within {data.w:g}."
