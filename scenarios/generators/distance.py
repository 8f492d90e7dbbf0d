"""Distance sampling along lines or at points, animal by animal."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator
from scipy import integrate

from simbench import DISTANCE, Floats, Ints, Scenario, Simulation, Truth

from . import animals, sighting
from .twins.distance import DistanceTwin

_SQUARE_METRES_A_HECTARE = 10_000
_METRES_A_KILOMETRE = 1000
_USUAL_EFFORT = {"line": 0.5, "point": 1.0}


class Distance(Scenario):
    """Lines or points from which the distance to every detected animal or group is recorded."""

    makes = DISTANCE
    headline = ("density",)

    transect: Literal["line", "point"] = "line"
    """Whether the observer walks a line or stands at a point."""
    n_samples: int = Field(40, ge=1, le=200_000)
    """The number of lines or points."""
    effort: float | None = Field(None, gt=0, le=10_000)
    """The km of each line (0.5 if not set), or the visits to each point (1), with new animals."""
    density: float = Field(0.8, gt=0, le=1e6)
    """The animals expected in a hectare of average habitat."""
    key: Literal["half_normal", "hazard_rate"] = "half_normal"
    """The chance of detection at x: exp(-x^2 / (2 sigma^2)), or 1 - exp(-(x / sigma)^-b)."""
    sigma: float = Field(45.0, ge=0.01, le=1e6)
    """The scale of that curve, in metres."""
    hazard_shape: float = Field(3.0, ge=0.5, le=50)
    """The shape b of the hazard rate; the larger, the flatter its shoulder."""
    w: float = Field(100.0, ge=0.01, le=1e5)
    """Detections are kept if their recorded distance is at most this many metres."""
    size: animals.Size | None = None
    """If set, density varies between samples as a gamma with this shape; inf or 0 is Poisson."""
    habitat_effect: float = Field(0.0, ge=-5, le=5)
    """The effect on log density of the covariate habitat, which is standard normal."""
    group_size: float = Field(1.0, ge=1, le=10_000)
    """The mean size of a group, which is 1 plus a Poisson number and does not affect detection."""
    missed_on_line: float = Field(0.0, ge=0, lt=1)
    """The share of animals that cannot be detected at any distance, so that g(0) is 1 - this."""
    flee_distance: float = Field(0.0, ge=0, le=1e5)
    """An animal x metres away first moves this many metres further, times exp(-x / sigma)."""
    rounding: float = Field(0.0, ge=0, le=1e5)
    """Distances are recorded to the nearest multiple of this many metres; 0 leaves them exact."""
    distance_bias: float = Field(0.0, ge=-0.9, le=10)
    """The share by which distances are over-estimated; below 0 they are under-estimated."""

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        if self.transect == "point" and self._effort != round(self._effort):
            raise ValueError(
                f"effort at a point is a number of visits, and cannot be {self._effort:g}. "
                'Give a whole number, or set transect = "line"'
            )
        if self.rounding > self.w:
            raise ValueError(
                f"rounding to {self.rounding:g} m would leave no distance but 0 within "
                f"w = {self.w:g}. Lower rounding or raise w"
            )
        mean_density = self.density * math.exp(self.habitat_effect**2 / 2)
        animals.refuse_crowds(
            self.n_samples * self._hectares * mean_density / self.group_size,
            "Lower n_samples, effort, density, habitat_effect or w",
        )
        return self

    def real_defaults(self) -> Mapping[str, Any]:
        return {"effort": _USUAL_EFFORT[self.transect]}

    @classmethod
    def from_pilot(cls, draw: Mapping[str, float], options: Mapping[str, Any]) -> dict[str, Any]:
        """The pilot's density and detection curve, and the kind of survey that it was fitted as."""
        found = super().from_pilot(draw, options)
        if "scale[Intercept]" in draw:
            found["sigma"] = math.exp(draw["scale[Intercept]"])
        for name in ("transect", "key", "w"):
            if options.get(name) is not None:
                found[name] = options[name]
        return found

    @classmethod
    def twin_class(cls, estimator: str) -> type[Scenario]:
        return DistanceTwin

    def columns(self) -> list[str]:
        count = ["count"] if self.group_size > 1 else []
        return ["sample", "effort", "habitat", "distance", *count, "w", "transect_type"]

    def simulate(self, rng: np.random.Generator) -> Simulation:
        habitat = rng.standard_normal(self.n_samples)
        density = self.density * np.exp(self.habitat_effect * habitat)
        size = animals.size_in_use(self.size, "negative_binomial")
        groups = animals.clump(density, size, rng) * self._hectares / self.group_size

        sample = animals.draw_abundance(groups, rng)
        start = self._reach * rng.random(len(sample)) ** (1 / self._dimensions)
        distance = self._after_fleeing(start)
        recorded = sighting.as_recorded(distance, self.distance_bias, self.rounding)
        kept = (rng.random(len(sample)) < self._g(distance)) & (recorded <= self.w)

        truth: dict[str, Truth | float] = {
            "density": density.mean(),  # every sample has the same effort
            "p_det": self._p_det,
            "abundance": Truth(
                [math.log(self.density), self.habitat_effect],
                ["Intercept", "habitat"],
                kind="effect",
            ),
            "scale": Truth([math.log(self.sigma)], ["Intercept"], kind="effect"),
        }
        return Simulation(self._table(habitat, sample[kept], recorded[kept], rng), truth)

    @property
    def _effort(self) -> float:
        return self.effort or _USUAL_EFFORT[self.transect]

    @property
    def _dimensions(self) -> int:
        """The area within a distance grows as that distance to this power."""
        return 1 if self.transect == "line" else 2

    @property
    def _reach(self) -> float:
        """The furthest that an animal can start and be recorded within w; none moves closer."""
        return (self.w + self.rounding / 2) / (1 + self.distance_bias)

    @property
    def _hectares(self) -> float:
        """The area within reach of one sample, counted again for each visit to a point."""
        if self.transect == "line":
            return 2 * self._reach * self._effort * _METRES_A_KILOMETRE / _SQUARE_METRES_A_HECTARE
        return math.pi * self._reach**2 * self._effort / _SQUARE_METRES_A_HECTARE

    def _g(self, distance: Floats) -> Floats:
        """The chance of detection at each distance."""
        shape = None if self.key == "half_normal" else self.hazard_shape
        return (1 - self.missed_on_line) * sighting.seen_at(distance, self.sigma, shape)

    def _after_fleeing(self, start: Floats) -> Floats:
        return sighting.after_fleeing(start, self.flee_distance, self.sigma)

    @cached_property
    def _p_det(self) -> float:
        """The chance that an animal that starts within w is detected while still within it."""

        def detected(start: float) -> float:
            distance = self._after_fleeing(np.asarray(start))
            share_here = self._dimensions * (start / self.w) ** (self._dimensions - 1) / self.w
            return float(share_here * self._g(distance)) if distance <= self.w else 0.0

        # Without these, the quadrature can step over a curve that is much narrower than w.
        landmarks = self.sigma * 4.0 ** np.arange(12)
        points = landmarks[landmarks < self.w]
        return float(integrate.quad(detected, 0, self.w, points=points, limit=200)[0])

    def _table(
        self, habitat: Floats, sample: Ints, distance: Floats, rng: np.random.Generator
    ) -> pl.DataFrame:
        """A row for each detection, and an empty one for each sample that had none."""
        found = np.bincount(sample, minlength=self.n_samples)
        row_sample = np.repeat(np.arange(self.n_samples), found.clip(min=1))
        is_detection = found[row_sample] > 0
        row_distance = np.full(len(row_sample), np.nan)
        row_distance[is_detection] = distance
        table = {
            "sample": row_sample + 1,
            "effort": np.full(len(row_sample), self._effort),
            "habitat": habitat[row_sample],
            "distance": row_distance,
            "count": is_detection * (1 + rng.poisson(self.group_size - 1, len(row_sample))),
            "w": np.full(len(row_sample), self.w),
            "transect_type": pl.Series([self.transect]).new_from_index(0, len(row_sample)),
        }
        return pl.DataFrame({name: table[name] for name in self.columns()}, nan_to_null=True)
