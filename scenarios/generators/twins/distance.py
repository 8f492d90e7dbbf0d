"""The twin of a survey of lines or points, with distances."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import Field

import simbench
from simbench import Assumption, Distances, Floats, Simulation, Survey, Truth, Twin, places

from .. import animals, sighting
from . import breaks

_OWN_UNIT = "sample id"
_STEPS = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True)
class _Known:
    """`of_group` names the covariates that a group has of its own, and not from its sample.

    `weights` has the share of all groups, seen or not, that each detection stands for.
    """

    data: Distances
    of_group: list[str]
    weights: Floats
    typical_sigma: float
    size: float | None


class DistanceTwin(Twin):
    """Groups are like those that were detected, with more of the kinds that are easily missed."""

    makes = simbench.DISTANCE
    headline = ("density",)
    scalable = ("density",)
    usual_replicates = 200

    n_samples: breaks.Places = None
    """The lines or points."""
    missed_on_line: Annotated[
        breaks.Share,
        Assumption(
            "animals missed on the line",
            (0.05, 0.1, 0.25),
            "{percent} of the animals at no distance at all are missed",
        ),
    ] = 0.0
    """The share that is missed at distance 0, by which the whole curve is lowered."""
    flee_distance: float = Field(0.0, ge=0, le=1e5)
    """Metres that an animal at distance 0 moves away before it can be detected."""
    rounding: float = Field(0.0, ge=0, le=1e5)
    """Distances are written to the nearest multiple of this many metres."""
    distance_bias: Annotated[
        float,
        Field(ge=-0.9, le=10),
        Assumption(
            "misjudged distances", (0.05, 0.1, 0.2), "distances are judged {percent} too long"
        ),
    ] = 0.0
    """The share by which distances are judged too long."""
    double_count_prob: breaks.DoubleCounting = 0.0
    """The chance that a detected group is recorded twice."""
    size: breaks.Clumping = None
    """The size of the negative binomial number of groups at a sample."""

    @property
    def _known(self) -> _Known:
        return self.fit.once("known", self._read)

    def sizes(self) -> Mapping[str, float]:
        return {"n_samples": self.n_samples or len(self._known.data.effort)}

    def assumptions(self) -> dict[str, Assumption]:
        known, found = self._known, super().assumptions()

        def metres(whole: float, *shares: float) -> list[float]:
            return [float(f"{share * whole:.2g}") for share in shares]

        found["flee_distance"] = Assumption(
            "animals that move away",
            metres(min(known.typical_sigma, known.data.w), 0.1, 0.25, 0.5),
            "the nearest animals move {level} m away before they are detected",
        )
        if known.data.breaks is None:
            found["rounding"] = Assumption(
                "rounded distances",
                metres(known.data.w, 0.025, 0.05, 0.1),
                "distances are rounded to {level} m",
            )
        if known.size:
            del found["size"]
        return found

    def reading_options(self) -> dict[str, Any]:
        bands = self._known.data.breaks
        options: dict[str, Any] = {} if bands is None else {"distance_breaks": bands.tolist()}
        options |= {"left": left} if (left := self._known.data.left) else {}
        return options | ({"unit": [_OWN_UNIT]} if "sample" in self.fit.covariates else {})

    def carried(self) -> Iterator[str]:
        data = self._known.data
        kind = "points" if data.is_point else "lines"
        yield f"its {len(data.effort)} {kind}, with their effort and covariates, to {data.w:g} m"
        yield from super().carried()
        if (data.animals != data.number).any():
            yield "the sizes of its groups"
        if self._known.size:
            yield f"clumping, with a negative binomial size of {self._known.size:.3g}"

    def left_out(self) -> Iterator[str]:
        yield from super().left_out()
        if self._known.data.unmeasured is not None:
            yield "Every sighting has its distance measured."

    def simulate(self, rng: np.random.Generator) -> Simulation:
        known, data, fit = self._known, self._known.data, self.fit
        source, copy = places.resampled(len(data.effort), self.n_samples, self.place_generator(rng))
        samples = places.only(data.samples, [c for c in fit.covariates if c not in known.of_group])
        renamed = places.own_groupings(samples, np.arange(len(samples)), fit.groupings)
        samples = places.relabelled(samples.take(source), renamed, copy)
        density = fit.rates("abundance", samples, self.draw, rng) * self.times("density")

        reach, dimensions = (
            (data.w + self.rounding / 2) / (1 + self.distance_bias),
            1 + data.is_point,
        )
        members = data.animals / data.number
        groups = density * data.hectares_within(data.w)[source] * (reach / data.w) ** dimensions
        groups = animals.clump(groups / (known.weights @ members), self.size or known.size, rng)
        sample = animals.draw_abundance(groups, rng)
        like = rng.choice(len(members), len(sample), p=known.weights)
        sigma = self._sigma(samples, sample, like, rng)
        start = reach * rng.random(len(sample)) ** (1 / dimensions)
        distance = sighting.after_fleeing(start, self.flee_distance, sigma)
        recorded = sighting.as_recorded(distance, self.distance_bias, self.rounding)
        chance = sighting.seen_at(distance, sigma, self._shape(self.draw)) * (
            1 - self.missed_on_line
        )
        is_searched = (recorded >= data.left) & (recorded <= data.w)
        seen = np.flatnonzero((rng.random(len(sample)) < chance) & is_searched)
        seen = np.repeat(seen, 1 + rng.binomial(1, self.double_count_prob, len(seen)))

        empty = np.setdiff1d(np.arange(len(source)), sample[seen])
        order = np.argsort(np.append(sample[seen], empty), kind="stable")
        row, row_like, row_distance, count = (
            np.append(values, otherwise)[order]
            for values, otherwise in (
                (sample[seen], empty),
                (like[seen], 0 * empty),
                (recorded[seen], np.full(len(empty), np.nan)),
                (members[like[seen]].round().astype(np.int64), 0 * empty),
            )
        )
        unit = _OWN_UNIT if "sample" in fit.covariates else "sample"
        columns = {unit: row + 1, "effort": data.effort[source][row], "distance": row_distance}
        table = places.as_table(self._rows(samples, row, row_like), fit.groupings, columns)
        table = table.with_columns(
            count=count, w=data.w, transect_type=pl.lit("point" if data.is_point else "line")
        )
        truth: dict[str, Truth | float] = {
            "density": np.average(density, weights=data.effort[source])
        }
        if level := self.times("density"):
            truth |= self.effect_truth("abundance", Intercept=math.log(level))
        return Simulation(table, truth | self.effect_truth("scale"))

    def _shape(self, draw: int) -> float | None:
        return self.fit.value("hazard_shape", draw)

    def _rows(self, samples: Survey, sample: simbench.Ints, like: simbench.Ints) -> Survey:
        """The covariates of groups at these samples, each like one of the detections."""
        own = places.only(self._known.data.visits, self._known.of_group).take(like)
        return places.beside(samples.take(sample), own)

    def _sigma(
        self, samples: Survey, sample: simbench.Ints, like: simbench.Ints, rng: np.random.Generator
    ) -> Floats:
        if not len(sample):
            return np.ones(0)
        if not self._known.of_group:
            return self.fit.rates("scale", samples, self.draw, rng)[sample]
        return self.fit.rates("scale", self._rows(samples, sample, like), self.draw, rng)

    def _read(self) -> _Known:
        fit, rng = self.fit, np.random.default_rng(0)
        by_sample = simbench.inference.formula_columns(fit.formula("abundance").formula)
        data = fit.layout(simbench.DistanceLayout).read_distances(fit.survey, by_sample)
        of_group = [
            name
            for name in fit.covariates
            if name == "count"
            or data.samples.table[name].has_nulls()
            or not data.samples.table[name][data.owner].equals(data.visits.table[name])
        ]

        def fitted(name: str, rows: Survey) -> Floats:
            return np.exp(fit.linear(name, rows, 0, rng, kept=fit.groupings))

        def detected(sigma: Floats) -> Floats:
            distances = data.left + (data.w - data.left) * _STEPS
            area = distances if data.is_point else np.ones(len(_STEPS))
            curves = sighting.seen_at(distances, sigma[:, None], self._shape(0))
            return np.asarray(curves @ area / area.sum()).clip(min=1e-6)

        sigma = fitted("scale", data.visits)
        weights = data.number / detected(sigma)
        found = np.bincount(data.owner, data.number, len(data.effort))
        expected = fitted("abundance", data.samples) * data.hectares
        expected *= 1 if of_group else detected(fitted("scale", data.samples))
        expected *= found.sum() / expected.sum()
        excess = ((found - expected) ** 2 - expected).sum() / (expected**2).sum()
        size = float(1 / excess) if excess > 1e-3 else None
        return _Known(data, of_group, weights / weights.sum(), float(np.median(sigma)), size)
