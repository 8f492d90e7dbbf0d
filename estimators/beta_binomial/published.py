"""The equations that Thurow, Peterson and Guzevich (2006) publish, as logits by term."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from simbench import Floats, Survey, inference

Taxon = Literal["bull_trout", "oncorhynchus"]
Period = Literal["day", "night"]
Equation = Mapping[str, float]

# The chance of capture in three passes of electrofishing.
CAPTURE: dict[Taxon, Equation] = {
    "bull_trout": {"1": 0.36, "cross_section": -0.912, "conductivity": 0.004, "undercut": -0.013}
    | {"small": -0.876, "large": 0.466},
    "oncorhynchus": {"1": 0.025, "temperature": -0.058, "cobble": -0.012, "pools": -0.019}
    | {"small": -0.936, "large": 0.155},
}
# Tables 4 and 6: snorkel efficiency, and its dispersion.
SNORKEL: dict[tuple[Taxon, Period], tuple[Equation, float]] = {
    ("bull_trout", "day"): (
        {"1": -4.689, "visibility": 1.055, "I(visibility**2)": -0.17, "temperature": 0.36}
        | {"I(temperature**2)": -0.012, "wood": -3.106, "rubble": -0.021}
        | {"small": -1.207, "large": 1.002},
        0.156,
    ),
    ("bull_trout", "night"): (
        {"1": -3.687, "temperature": 0.655, "I(temperature**2)": -0.035, "pools": 0.029}
        | {"I(pools**2)": -0.001, "rubble": -0.007, "small": -1.293, "large": 0.816},
        0.151,
    ),
    ("oncorhynchus", "day"): (
        {"1": -5.746, "temperature": 0.208, "visibility": 0.835, "I(visibility**2)": -0.135}
        | {"pools": 0.104, "I(pools**2)": -0.002, "small": -0.459, "large": 0.914},
        0.191,
    ),
    ("oncorhynchus", "night"): (
        {"1": -1.001, "temperature": 0.066, "pools": 0.049, "I(pools**2)": -0.001}
        | {"rubble": -0.009, "small": -1.182, "large": 0.413},
        0.182,
    ),
}
# The tables print the effect of pools squared to one digit, which moves the peak of both night
# curves. These values round to the printed ones, and put the peaks where the paper's text does: at
# 27.5% pools (it says 25% to 30%), and at 20%. A peak is at -linear / (2 squared).
_POOLS_AT_PEAK = {("bull_trout", "night"): 27.5, ("oncorhynchus", "night"): 20.0}
# Table 1: the ranges over which they were fitted.
RANGES = {
    "visibility": (0.5, 7.8),
    "temperature": (3.0, 16.8),
    "wood": (0.0, 0.3),
    "rubble": (0.0, 78.0),
    "pools": (0.0, 50.5),
    "cross_section": (0.1, 2.5),
    "undercut": (0.0, 93.4),
    "cobble": (4.0, 59.0),
    "conductivity": (0.0, 100.0),
}


def snorkel(taxon: Taxon, period: Period, *, as_printed: bool) -> tuple[Equation, float]:
    """The equation of snorkel efficiency, and its dispersion."""
    equation, dispersion = SNORKEL[taxon, period]
    if as_printed or (taxon, period) not in _POOLS_AT_PEAK:
        return equation, dispersion
    squared = -equation["pools"] / (2 * _POOLS_AT_PEAK[taxon, period])
    return {**equation, "I(pools**2)": squared}, dispersion


def formula(equation: Equation) -> str:
    return " + ".join(list(equation)[1:])


def logit(equation: Equation, survey: Survey) -> Floats:
    columns = inference.formula_columns(formula(equation))
    for column in columns:
        values = survey.numbers(column)
        if column in ("small", "large"):
            survey.refuse(
                column,
                ~np.isin(values, (0, 1)),
                "but should be 1 or 0. Type 1 for yes and 0 for no.",
            )
    return np.asarray(
        inference.build_design(formula(equation), survey).matrix @ [*equation.values()]
    )


def outside(equation: Equation, survey: Survey) -> list[tuple[int, str]]:
    """The rows at which the equation is an extrapolation."""
    return [
        (
            int(row),
            f"{survey.header(name)} is outside the paper's {low:g} to {high:g}. Check its units.",
        )
        for name, (low, high) in RANGES.items()
        if name in equation
        for row in survey.rows[(survey.numbers(name) < low) | (survey.numbers(name) > high)]
    ]
