"""The distance-removal surveys of Martin-Schwarze (2017, chapter 3), animal by animal."""

import math
from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator
from scipy import optimize

from simbench import BreaksOrExact, Floats, Ints, Scenario, Simulation, Truth

from .animals import draw_abundance
from .point_count_surveys import PointCountScenario, Sds, Share, Slopes
from .twins.point_counts import DistanceRemovalTwin

_DETECTIONS_A_SURVEY = 4
_SQUARE_METRES_A_HECTARE = 10_000
# Simpson's rule over r / w, times the density of animals there.
_RADII = np.linspace(0, 1, 1001)
_AREAS = 2 * _RADII * np.array([1, *[4, 2] * 499, 4, 1]) / 3000

_AVAILABILITY, _PERCEPTIBILITY = 0.83, 0.65  # unless a setting decides them


class DistanceRemoval(PointCountScenario):
    """Point counts with distances, in which distance hides animals, or cues, or both.

    Give availability and perceptibility and let phi and sigma be solved for, or give those. Give
    one of n_detections, lambda and density; with none, about 4 animals are detected at a survey.
    """

    headline = ("density",)
    modelled = ("abundance", "detection", "state", "event")

    n_surveys: int = Field(200, ge=1, le=200_000)
    """The number of surveys in a year."""
    perception: Literal["state", "event", "combined"] = "state"
    """state: some animals can never be perceived. event: some cues are missed. combined: both."""
    availability: Share | None = None
    """The chance of giving a cue during the survey; 0.83 unless phi is given."""
    perceptibility: Share | None = None
    """p_det over availability; 0.65 unless sigma or sigma_metres is given."""
    n_detections: int | None = Field(None, ge=1)
    """A fixed total of detections over all surveys and years."""
    density: PositiveFloat | None = None
    """Animals a hectare."""
    w: PositiveFloat = 100.0
    """The radius of a survey in metres."""
    distance_breaks: BreaksOrExact = "exact"
    """The bands in which distances are recorded, ending at w, or "exact"."""
    phi: float | None = Field(None, ge=1e-6, le=1e6)
    """The rate of cues, per minute."""
    sigma: float | None = Field(None, ge=0.02, le=1e3)
    """The scale of the distance function, as a share of w."""
    sigma_metres: PositiveFloat | None = None
    """The same in metres, so that it stays put when w changes."""
    event_ratio: float = Field(1.0, ge=0.05, le=20)
    """Under combined perception, the event scale over the state scale."""
    hazard_shape: float | None = Field(None, ge=0.5, le=20)
    """If set, g is the hazard-rate function with this shape, and not the half-normal."""
    shape: float = Field(1.0, ge=0.05, le=20)
    """The Weibull shape of the time to the first cue; 1 is a constant rate."""
    gamma: float = Field(1.0, gt=0, le=1)
    """The share of animals in the hard group, whose rate is phi."""
    easy_gain: float = Field(2.0, ge=0, le=10)
    """How much higher the log rate of the other animals is."""
    state: Slopes = Field({})
    """Slopes on the log of the state scale."""
    state_sd: Sds = Field({})
    """The sds of random effects on it."""
    event: Slopes = Field({})
    """Slopes on the log of the event scale."""
    event_sd: Sds = Field({})
    """The sds of random effects on it."""

    @model_validator(mode="after")
    def _can_be_reached(self) -> Self:
        for rivals in (
            {"n_detections": self.n_detections, "lambda": self.lambda_, "density": self.density},
            {"availability": self.availability, "phi": self.phi},
            {name: getattr(self, name) for name in ("perceptibility", "sigma", "sigma_metres")},
        ):
            if len(given := [name for name, value in rivals.items() if value is not None]) > 1:
                raise ValueError(f"{given[0]} and {given[1]} each decide the other. Keep one")
        if self.distance_breaks != "exact" and self.distance_breaks[-1] != self.w:
            raise ValueError(f"distance_breaks must end at w = {self.w:g}. Change one of the two")
        for name in {"state", "event"} - set(self._kinds):
            if getattr(self, name) or getattr(self, f"{name}_sd"):
                raise ValueError(f"{self.perception} perception has no {name} scale. Remove it")
        if self.event_ratio != 1 and self.perception != "combined":
            raise ValueError('event_ratio needs perception = "combined". Set that, or remove it')
        self.refuse_crowds(self.n_surveys * self._lambda)
        return self

    def real_defaults(self) -> Mapping[str, Any]:
        return {"availability": _AVAILABILITY, "perceptibility": _PERCEPTIBILITY}

    @classmethod
    def from_pilot(cls, draw: Mapping[str, float], options: Mapping[str, Any]) -> dict[str, Any]:
        """The rate and not availability, so that the length of a survey can be searched."""
        found = super().from_pilot(draw, options)
        if "density" in found:
            found.pop("lambda", None)
        if "detection[Intercept]" in draw:
            found.pop("availability", None)
            found["phi"] = math.exp(draw["detection[Intercept]"])
        return found | {name: options[name] for name in ("perception",) if name in options}

    @classmethod
    def twin_class(cls, estimator: str) -> type[Scenario]:
        return DistanceRemovalTwin

    def columns(self) -> list[str]:
        exact = self.distance_breaks == "exact"
        return [
            *super().columns(),
            "w",
            *(["distance"] if exact else ["distance_from", "distance_to"]),
        ]

    @property
    def _kinds(self) -> tuple[str, ...]:
        return ("state", "event") if self.perception == "combined" else (self.perception,)

    @cached_property
    def rate(self) -> float:
        """phi when every covariate is zero."""
        if self.phi is not None:
            return self.phi
        wanted = self.availability or _AVAILABILITY
        return math.exp(
            optimize.brentq(lambda x: self._cued(np.exp(x), 1.0) - wanted, -600, 30, xtol=1e-13)
        )

    @cached_property
    def scale(self) -> float:
        """sigma when every covariate is zero; under combined perception, the state's."""
        if self.sigma or self.sigma_metres:
            return self.sigma or (self.sigma_metres or 0) / self.w
        wanted, available = self.perceptibility or _PERCEPTIBILITY, self._cued(self.rate, 1.0)

        def reached(log_sigma: float) -> float:
            return float(self._p_det(self.rate, *self._scales(math.exp(log_sigma))) / available)

        low, high = math.log(0.02), math.log(1e4)
        if not reached(low) < wanted < reached(high):
            raise ValueError(
                f"perceptibility = {wanted:g} cannot be reached with sigma from 0.02 to 10,000. "
                f"Choose one from {reached(low):.2g} to {reached(high):.8g}"
            )
        return math.exp(optimize.brentq(lambda x: reached(x) - wanted, low, high, xtol=1e-13))

    @cached_property
    def _lambda(self) -> float:
        if self.lambda_ or self.density:
            return self.lambda_ or (self.density or 0) * self._hectares
        if self.n_detections:
            in_first_year = self.n_detections / float(self.growth.sum())
        else:
            in_first_year = _DETECTIONS_A_SURVEY * self.n_surveys
        p_det = float(self._p_det(self.rate, *self._scales(self.scale)))
        return in_first_year / self.n_surveys / p_det

    @property
    def _hectares(self) -> float:
        return math.pi * self.w**2 / _SQUARE_METRES_A_HECTARE

    def _scales(self, sigma: float) -> tuple[float, float]:
        """The state and event scales; an infinite one hides nothing."""
        return (
            sigma if "state" in self._kinds else math.inf,
            sigma * self.event_ratio if "event" in self._kinds else math.inf,
        )

    @np.errstate(divide="ignore", over="ignore")
    def _g(self, radius: Floats, sigma: float | Floats) -> Floats:
        if self.hazard_shape is None:
            return np.asarray(np.exp(-((radius / sigma) ** 2)))
        return np.asarray(-np.expm1(-((radius / sigma) ** -self.hazard_shape)))

    def _cued(self, phi: float | Floats, noticed: float | Floats) -> Floats:
        """The chance that at least one cue is given and noticed."""
        hard, easy = (
            -np.expm1(-noticed * (phi * math.exp(gain) * self.end) ** self.shape)
            for gain in (0, self.easy_gain)
        )
        return np.asarray(self.gamma * hard + (1 - self.gamma) * easy)

    def _p_det(self, phi: float | Floats, state: float | Floats, event: float | Floats) -> Floats:
        radii = _RADII if np.ndim(phi) == 0 else _RADII[:, None]
        detected = self._g(radii, state) * self._cued(phi, self._g(radii, event))
        return np.asarray(_AREAS @ detected)

    def _p_det_by_survey(self, detection: list[Floats]) -> Floats:
        """Surveys often share their rate and scales, and the integral is then taken only once."""
        by_survey = np.transpose(detection)
        if (by_survey == by_survey[0]).all():
            return np.full(len(by_survey), self._p_det(*by_survey[0]))
        p_det = cache(self._p_det)
        return np.array([p_det(*at_survey) for at_survey in by_survey])

    def simulate(self, rng: np.random.Generator) -> Simulation:
        surveys = self.draw_surveys(rng)
        typical = (self._lambda, self.rate, *self._scales(self.scale))
        expected, *detection = (
            value * np.exp(surveys.effects[name])
            for name, value in zip(self.modelled, typical, strict=True)
        )
        p_det = self._p_det_by_survey(detection)
        if self.n_detections is None:
            survey = draw_abundance(expected, rng)
            radius, time = self._watch(survey, *detection, rng=rng)
        else:
            expected *= self.n_detections / (expected * p_det).sum()
            survey, radius, time = self._watch_until_total(expected, detection, rng)
        seen = time <= self.end

        p_mean = np.average(p_det, weights=expected)
        availability = np.average(self._cued(detection[0], 1.0), weights=expected)
        level = expected[0] / math.exp(surveys.effects["abundance"][0])
        truth: dict[str, Truth | float] = {
            "lambda": expected.mean(),
            "density": expected.mean() / self._hectares,
            "N_total": len(survey),
            "p_det": p_mean,
            "availability": availability,
            "perceptibility": p_mean / availability,
            "shape": self.shape,
            "gamma": self.gamma,
            **({"easy_gain": self.easy_gain} if self.gamma < 1 else {}),
            **({"hazard_shape": self.hazard_shape} if self.hazard_shape else {}),
            **self.trend_truth(),
        }
        for name, value in zip(self.modelled, (level, *typical[1:]), strict=True):
            if value < math.inf:
                truth |= self.coefficients(name, math.log(value))
        table = self.record(surveys, survey[seen], time=time[seen], distance=self.w * radius[seen])
        return Simulation(table.with_columns(w=self.w), truth)

    @np.errstate(divide="ignore", over="ignore")
    def _watch(
        self, survey: Ints, phi: Floats, state: Floats, event: Floats, *, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Each animal's distance as a share of w, and when it would first be detected."""
        size = len(survey)
        radius = np.sqrt(rng.random(size))
        perceptible = rng.random(size) < self._g(radius, state[survey])
        rate = phi[survey] * np.exp(self.easy_gain * (rng.random(size) >= self.gamma))
        cues = rng.exponential(size=size) / self._g(radius, event[survey])
        return radius, np.where(perceptible, cues ** (1 / self.shape) / rate, np.inf)

    def _watch_until_total(
        self, expected: Floats, detection: list[Floats], rng: np.random.Generator
    ) -> tuple[Ints, Floats, Floats]:
        """Add animals, spread in proportion to `expected`, until `n_detections` are detected."""
        survey, radius, time = np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0)
        total = self.n_detections or 0
        while (time <= self.end).sum() < total:
            more = rng.permutation(draw_abundance(1.2 * expected, rng))
            further, later = self._watch(more, *detection, rng=rng)
            survey = np.append(survey, more)
            radius, time = np.append(radius, further), np.append(time, later)
        stop = np.searchsorted((time <= self.end).cumsum(), total) + 1
        return survey[:stop], radius[:stop], time[:stop]
