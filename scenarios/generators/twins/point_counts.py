"""The twins of timed point counts, with or without distances."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import Field, PositiveFloat

import simbench
from simbench import Assumption, Floats, Ints, PointCount, Simulation, Survey, Truth, Twin, places

from .. import animals, detection_times, sighting
from . import breaks

_OWN_UNIT = "survey id"
_SQUARE_METRES_A_HECTARE = 10_000
_FURTHEST_SIGMAS = {"half_normal": 4, "hazard_rate": 20}


class TimeToDetectionTwin(Twin):
    """Every survey lasts the whole time, and is recorded in the pilot's intervals."""

    makes = simbench.POINT_COUNT
    headline = ("lambda",)
    scalable = ("lambda", "density")

    n_surveys: breaks.Places = None
    """The surveys that are made."""
    duration: PositiveFloat | None = None
    """The minutes that each lasts."""
    peakedness: Annotated[
        float,
        Field(ge=0.1, le=10),
        Assumption(
            "peaked times to detection",
            (1.25, 1.5, 2),
            "detections are slow to start, as with a Weibull shape of {level} (1 is a steady rate)",
        ),
    ] = 1.0
    """Above 1, detections come later in the count, though as many come by its end."""
    animal_sd: Annotated[
        breaks.Sd,
        Assumption(
            "animals that differ in how easily they are found",
            (0.5, 1, 1.5),
            "the log of animals' rates of detection has a standard deviation of {level}",
        ),
    ] = 0.0
    """The sd of a further effect of each animal on the log of its rate of detection."""
    double_count_prob: breaks.DoubleCounting = 0.0
    """The chance that a detected animal is later taken for another."""
    size: breaks.Clumping = None
    """If set, the animals at a survey are negative binomial with this size."""

    @property
    def _pilot(self) -> tuple[Survey, PointCount]:
        """A row for each survey, and the detections."""
        return self.fit.once("surveys", self._read)

    @property
    def _end(self) -> float:
        return self.duration or self._pilot[1].duration

    @property
    def _family(self) -> Any:
        weights = self.fit.units("model_weight")
        return max(weights, key=weights.__getitem__) if weights else self.fit.options["family"]

    def sizes(self) -> Mapping[str, float]:
        return {"n_surveys": self.n_surveys or len(self._pilot[0]), "duration": self._end}

    def assumptions(self) -> dict[str, Assumption]:
        found = super().assumptions()
        if self.fitted("size"):
            del found["size"]
        return found

    def reading_options(self) -> dict[str, Any]:
        return {"survey": [_OWN_UNIT]} if "survey" in self.fit.covariates else {}

    def carried(self) -> Iterator[str]:
        yield f"its {len(self._pilot[0])} surveys, with their covariates and intervals"
        yield from super().carried()
        yield f"{self._family} times to detection"
        if size := self.fitted("size"):
            yield f"clumping, with a negative binomial size of {size:.3g}"

    def left_out(self) -> Iterator[str]:
        yield from super().left_out()
        if self._pilot[1].durations is not None:
            yield "No survey stops early."
        if self.fit.units("model_weight"):
            yield "Times come from the one family that had the most weight."

    def simulate(self, rng: np.random.Generator) -> Simulation:
        known, fit = self._pilot[0], self.fit
        source, copy = places.resampled(len(known), self.n_surveys, self.place_generator(rng))
        renamed = places.own_groupings(known, np.arange(len(known)), fit.groupings)
        rows = places.relabelled(known.take(source), renamed, copy)
        level = self.times("lambda") * self.times("density")
        expected = fit.rates("abundance", rows, self.draw, rng) * level
        mean = animals.clump(expected, self.size or self.fitted("size"), rng)
        survey, time, further, truth = self._watch(rows, mean, rng)

        end = self._end
        seen = np.flatnonzero(time <= end)
        twice = seen[rng.random(len(seen)) < self.double_count_prob]
        time = end * (time / end) ** (1 / self.peakedness)
        time = np.append(time[seen], rng.uniform(time[twice], end))
        seen = np.append(seen, twice)
        measured = self._as_timed(time) | {name: values[seen] for name, values in further.items()}
        truth |= {"lambda": expected.mean()}
        if level:
            truth |= self.effect_truth("abundance", Intercept=math.log(level))
        if further:
            truth["density"] = expected.mean() * _SQUARE_METRES_A_HECTARE / (math.pi * self._w**2)
        return Simulation(self._table(rows, survey[seen], measured), truth)

    @property
    def _w(self) -> float:
        return self._pilot[1].w or math.inf

    def _rates(self, rows: Survey, survey: Ints, rng: np.random.Generator) -> Floats:
        """Each animal's rate of detection."""
        rates = self.fit.rates("detection", rows, self.draw, rng)[survey]
        return np.asarray(rates * rng.lognormal(0, self.animal_sd, len(survey)))

    def _watch(
        self, rows: Survey, mean: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Floats, dict[str, Floats], dict[str, Truth | float]]:
        """Each animal's survey and time to detection, what else is measured, and some truths."""
        survey = animals.draw_abundance(mean, rng)
        rates, shape = self._rates(rows, survey, rng), self.fitted("shape") or 1.0
        hard = self.fitted("gamma") or 1.0
        time = detection_times.draw(self._family, shape, len(survey), rng) / rates
        time[rng.random(len(survey)) >= hard] = 0
        truth: dict[str, Truth | float] = {"N_total": len(survey)}
        by_end = detection_times.cdf(self._family, shape, rates * self._end)
        truth["p_det"] = 1 - hard + hard * by_end.sum() / max(len(survey), 1)
        return survey, time, {}, truth

    def _as_timed(self, time: Floats) -> dict[str, Floats]:
        known = self._pilot[1].time
        if not len(known) or (known[:, 0] == known[:, 1]).any():
            return {"time": time}
        given = self.fit.layout(simbench.PointCountLayout).time_breaks or ()
        ends = np.union1d(known, [0, *given])
        ends = ends[ends <= self._pilot[1].duration]
        ends = np.append(ends, np.arange(ends[-1], self._end, ends[-1] - ends[-2])[1:])
        ends = np.append(ends[ends < self._end], self._end)
        upper = np.searchsorted(ends, time).clip(min=1)
        return {"time_from": ends[upper - 1], "time_to": ends[upper]}

    def _table(self, rows: Survey, survey: Ints, measured: Mapping[str, Floats]) -> pl.DataFrame:
        """A row for each detection, and an empty one for each survey that has none."""
        empty = np.setdiff1d(np.arange(len(rows)), survey)
        order = np.argsort(every := np.append(survey, empty), kind="stable")
        columns = {n: np.append(each, np.nan * empty)[order] for n, each in measured.items()}
        columns[_OWN_UNIT if "survey" in self.fit.covariates else "survey"] = every[order] + 1
        table = places.as_table(rows.take(every[order]), self.fit.groupings, columns)
        table = table.with_columns(duration=self._end)
        return table.with_columns(w=self._w) if "distance" in measured else table

    def _read(self) -> tuple[Survey, PointCount]:
        fit, layout = self.fit, self.fit.layout(simbench.PointCountLayout)
        if unit := fit.options.get("unit"):
            layout = layout.model_copy(update={"survey": tuple(unit)})
        is_usable = pl.all_horizontal(True, *(pl.col(n).is_not_null() for n in fit.covariates))
        if layout.counts:
            is_usable &= pl.any_horizontal(pl.col(layout.counts).is_not_null())
        survey = fit.survey.take(fit.survey.table.with_columns(_=is_usable)["_"].to_numpy())
        detections = PointCount.read(survey, layout, distances=len(fit.model.formulas) > 2)
        return places.only(survey.take(detections.first_rows), fit.covariates), detections


class DistanceRemovalTwin(TimeToDetectionTwin):
    """Distances are measured exactly, and put into the pilot's bands when they are read."""

    headline = ("density",)

    event_share: Annotated[
        breaks.Share,
        Assumption(
            "perception that works cue by cue",
            (0.25, 0.5, 1),
            "{percent} of the effect of distance acts on each cue, and not on the whole animal",
        ),
    ] = 0.0
    """The share of the fitted state perception that is really event perception."""
    state_share: Annotated[
        breaks.Share,
        Assumption(
            "perception that works animal by animal",
            (0.25, 0.5, 1),
            "{percent} of the effect of distance acts on the whole animal, and not on each cue",
        ),
    ] = 0.0
    """The share of the fitted event perception that is really state perception."""

    def assumptions(self) -> dict[str, Assumption]:
        found, formulas = super().assumptions(), self.fit.model.formulas
        if "event" in formulas:
            del found["event_share"]
        if "state" in formulas:
            del found["state_share"]
        return found

    def reading_options(self) -> dict[str, Any]:
        known = self._pilot[1]
        if known.distance is None or (known.distance[:, 0] == known.distance[:, 1]).any():
            return super().reading_options()
        given = self.fit.layout(simbench.PointCountLayout).distance_breaks or ()
        ends = np.union1d(known.distance, [0, self._w, *(end for end in given if end < self._w)])
        ends = np.union1d(ends, [math.inf]) if known.is_open else ends
        return super().reading_options() | {"distance_breaks": ends.tolist()}

    def _table(self, rows: Survey, survey: Ints, measured: Mapping[str, Floats]) -> pl.DataFrame:
        table = super()._table(rows, survey, measured)
        return table.drop("w") if self._pilot[1].is_open else table

    def _watch(
        self, rows: Survey, mean: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Floats, dict[str, Floats], dict[str, Truth | float]]:
        fit, shape = self.fit, self.fitted("hazard_shape")
        kinds = [kind for kind in ("state", "event") if kind in fit.model.formulas]
        sigma = {kind: fit.rates(kind, rows, self.draw, rng) for kind in kinds}
        reach = 1.0
        if self._pilot[1].is_open:
            reach = max(1.0, sigma["state"].max() * _FURTHEST_SIGMAS[fit.options["key"]])
        survey = animals.draw_abundance(mean * reach**2, rng)
        radius = reach * np.sqrt(rng.random(len(survey)))
        narrowing = math.sqrt(2) if shape is None else 1  # this model's half-normal lacks the 2
        state, event = (
            sighting.seen_at(radius * narrowing, sigma[kind][survey], shape) if kind in sigma else 1
            for kind in ("state", "event")
        )
        of_animal = state ** (1 - self.event_share) * event**self.state_share
        of_cue = np.maximum(state**self.event_share * event ** (1 - self.state_share), 1e-300)
        is_easy = rng.random(len(survey)) >= (self.fitted("gamma") or 1.0)
        rates = self._rates(rows, survey, rng) * np.exp((self.fitted("easy_gain") or 0) * is_easy)
        with np.errstate(over="ignore"):
            cues = (rng.exponential(size=len(survey)) / of_cue) ** (1 / (self.fitted("shape") or 1))
            time = np.where(rng.random(len(survey)) < of_animal, cues / rates, np.inf)
        return survey, time, {"distance": self._w * radius}, {"N_total": int((radius <= 1).sum())}
