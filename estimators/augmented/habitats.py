"""Abundance in fast water against that in pools, and whether it or detection depends on density."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from simbench import Bools, Curve, Estimate, Floats, Survey, inference, interval_levels


def compare(
    survey: Survey, size: Floats, medians: Floats, fast: Bools, ratio_by: str
) -> tuple[dict[str, Estimate], Floats | None]:
    """The fast:pool ratios and their regressions, and the draws that stand for a new reach."""
    if not fast.any():
        return {}, None
    overall = _ratios(size, fast, [""] * len(fast))[1]
    estimates, pooled = {"fast_pool_ratio": Estimate.from_draws(overall[0])}, overall
    groups = {name: survey.labels(name) for name in ("year", "reach") if name in survey.table}
    if len(groups) == 2:  # a reach that is visited again in another year is another sample
        pairs = list(zip(groups["reach"], groups["year"], strict=True))
        if len(set(pairs)) > len(set(groups["reach"])):
            groups["reach"] = [f"{reach} in {year}" for reach, year in pairs]
    for column, labels in groups.items():
        names, draws, weights = _ratios(size, fast, labels)
        if names:
            estimates[f"fast_pool_ratio_by_{column}"] = Estimate.from_draws(draws.T, names)
            estimates |= _ratio_slopes(draws, weights @ medians) if column == "reach" else {}
            pooled = draws if column == ratio_by else pooled
    return estimates, pooled


def _ratios(size: Floats, fast: Bools, groups: Sequence[str]) -> tuple[list[str], Floats, Floats]:
    """For the groups with both habitats: their names, draws of the ratio, and weights by unit."""
    labels = np.array(groups)
    names = [name for name in dict.fromkeys(groups) if 0 < fast[labels == name].mean() < 1]
    members = np.array([labels == name for name in names]).reshape(len(names), len(fast))
    in_fast, in_pools = (
        (members & kind) @ size / (members & kind).sum(axis=1, keepdims=True)
        for kind in (fast, ~fast)
    )
    # Empty pools count as half an animal in all, so that the ratio stays finite.
    least = 0.5 / (members & ~fast).sum(axis=1, keepdims=True)
    return (
        names,
        in_fast / np.maximum(in_pools, least),
        members / members.sum(axis=1, keepdims=True),
    )


def _ratio_slopes(ratio: Floats, abundance: Floats) -> dict[str, Estimate]:
    """Regressions of each reach's median ratio on its mean abundance."""
    low, middle, high = np.quantile(ratio, [0.025, 0.5, 0.975], axis=1)
    if not _can_regress(abundance, middle):
        return {}
    slopes = {
        "type_I": slope(abundance, middle),
        "type_II": _standard_major_axis(abundance, middle),
        "weighted": slope(abundance, middle, 1 / (high - low).clip(min=1e-3)),
    }
    tests = {name: slopes[name] for name in ("type_I", "weighted")}
    return {
        "ratio_slope": Estimate.stack(slopes),
        "ratio_slope_p": Estimate(
            [_p_value(test, len(middle)) for test in tests.values()], list(tests)
        ),
    }


def seen_slope(x: Floats, y: Floats) -> dict[str, Estimate]:
    """The regression of each pool's median proportion seen, y, on its median abundance, x."""
    if not _can_regress(x, y):
        return {}
    return {
        "seen_slope": (fitted := slope(x, y)),
        "seen_slope_p": Estimate(_p_value(fitted, len(x))),
    }


def slope(x: Floats, y: Floats, weights: Floats | None = None) -> Estimate:
    """By least squares, with Student's intervals."""
    w = np.ones(len(x)) if weights is None else weights
    x, y = x - np.average(x, weights=w), y - np.average(y, weights=w)
    value = (w * x) @ y / (w @ x**2)
    error = np.sqrt(w @ (y - value * x) ** 2 / (len(x) - 2) / (w @ x**2))
    return inference.student(value, error, len(x) - 2)


def _standard_major_axis(x: Floats, y: Floats) -> Estimate:
    """With the intervals of Jolicoeur and Mosimann (1968), which never hold zero."""
    r = np.asarray(np.corrcoef(x, y))[0, 1]
    value, unexplained = np.copysign(y.std() / x.std(), r), max(1 - r**2, 0) / (len(x) - 2)
    intervals = {}
    for level in interval_levels():
        b = _t(level, len(x)) ** 2 * unexplained
        low, high = sorted(value * (np.sqrt(b + 1) + sign * np.sqrt(b)) for sign in (-1, 1))
        intervals[level] = low, high
    return Estimate(value, sd=abs(value) * np.sqrt(unexplained), intervals=intervals)


def _can_regress(x: Floats, y: Floats) -> bool:
    return bool(len(x) > 2 and np.ptp(x) > 0 and np.ptp(y) > 0)


def _t(level: float, points: int) -> float:
    return float(special.stdtrit(points - 2, 0.5 + level / 200))


def _p_value(effect: Estimate, points: int) -> float:
    t = np.abs(effect.estimate) / np.maximum(np.asarray(effect.sd), 1e-300)
    return float(2 * special.stdtr(points - 2, -t))


def by_year(survey: Survey, size: Floats, fast: Bools) -> Iterator[Curve]:
    """The calibration units' mean abundance in each year and habitat, if there are years."""
    if "year" not in survey.table or not survey.table["year"].dtype.is_numeric():
        return
    year, years, habitats, means = survey["year"], [], [], []
    for name, members in (("Pools", ~fast), ("Fast water", fast)):
        for each in np.unique(year[members & ~np.isnan(year)]):
            years.append(float(each))
            habitats.append(name)
            means.append(size[members & (year == each)].mean(axis=0))
    if len(set(years)) > 1:
        labels = "Abundance by year and habitat", "Year", "Mean animals in a calibration unit"
        yield Curve(*labels, years, Estimate.from_draws(np.transpose(means)), groups=habitats)
