"""What the twins share whose samples are visited, or fished, several times."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from simbench import (
    Assumption,
    Floats,
    Ints,
    RepeatedCount,
    RepeatedCountLayout,
    Survey,
    Truth,
    Twin,
    places,
)

from ..years import YearlyChange

_OWN_UNIT = "sample id"
_MOST_ROWS = 2_000_000
DRIFT = Assumption(
    "drifting detection", (-0.01, -0.02, -0.04), "detection falls by {percent} a year"
)


@dataclass(frozen=True)
class Visits:
    """A new survey before any animal is drawn. A sample is one place in one year.

    `rows` has a row for each visit, and `shown` is the same as the estimator will see them.
    `sample` and `occasion` locate each in an array shaped (occasions, samples). For each sample,
    `first` is its first row, `source` the pilot's sample, and `year` counts from 0.
    """

    rows: Survey
    shown: Survey
    sample: Ints
    occasion: Ints
    first: Ints
    source: Ints
    place: Ints
    year: Ints

    @property
    def samples(self) -> Survey:
        return self.rows.take(self.first)

    def spread(self, values: Floats, otherwise: float = 0.0) -> Floats:
        """From a value for each visit to an array shaped (occasions, samples)."""
        whole = np.full((self.occasion.max() + 1, len(self.first)), otherwise)
        whole[self.occasion, self.sample] = values
        return whole

    def place_effects(self, sd: float, rng: np.random.Generator) -> Floats:
        """A normal effect of each place, for each visit."""
        return np.asarray(rng.normal(0, sd, self.place.max() + 1)[self.place[self.sample]])


class RepeatedTwin(Twin):
    """The survey has a row for each visit. Visits that the pilot missed are missed again."""

    layout: ClassVar[type[RepeatedCountLayout]] = RepeatedCountLayout
    size_names: ClassVar[tuple[str, str]] = ("n_sites", "n_visits")
    usual_replicates = 200

    n_years: int = Field(1, ge=1, le=100)
    """The years in which the pilot's survey is repeated."""
    annual_change: YearlyChange = 0.0
    """The share by which the population changes each year, from the pilot's."""
    detection_drift: Annotated[YearlyChange, DRIFT] = 0.0
    """The share by which the chance of detection changes each year; it stops at 1."""

    @model_validator(mode="after")
    def _has_years(self) -> Self:
        if "year" in self.fit.covariates and (self.n_years > 1 or self.annual_change):
            raise ValueError(
                "The pilot's formulas use year, so its years and their change are fixed. "
                "Fit one year as the pilot, or leave out n_years and annual_change"
            )
        if self.annual_change and self.n_years == 1:
            raise ValueError("annual_change does nothing in one year. Set n_years to 2 or more")
        if self.detection_drift and not self._spans_years:
            raise ValueError("detection_drift does nothing in one year. Set n_years to 2 or more")
        if math.prod(self.sizes().values()) > _MOST_ROWS:
            raise ValueError(f"This makes over {_MOST_ROWS:,} visits. Use a smaller survey")
        return self

    @property
    def data(self) -> RepeatedCount:
        """The pilot's visits, as its estimator read them."""

        return self.fit.once("data", lambda: self.read(self.fit.layout(self.layout)))

    def read(self, layout: Any) -> RepeatedCount:
        return RepeatedCount.read(self.fit.survey, layout, [], list(self.fit.covariates))

    def usable(self) -> Ints:
        """The pilot's samples that can be copied."""
        return np.arange(len(self.data.count))

    def wanted(self) -> tuple[int | None, int | None]:
        """The places, and the visits to each."""
        n_places, n_visits = self.size_names
        return getattr(self, n_places), getattr(self, n_visits)

    def sizes(self) -> Mapping[str, float]:
        made = ~np.isnan(self.data.count[self.usable()])
        own = len(made), float(made.sum(axis=1).mean())
        given = zip(self.size_names, self.wanted(), own, strict=True)
        return {name: wanted or known for name, wanted, known in given} | {"n_years": self.n_years}

    def assumptions(self) -> dict[str, Assumption]:
        found = super().assumptions()
        if not self._spans_years:
            del found["detection_drift"]
        return found

    def reading_options(self) -> dict[str, Any]:
        return {"unit": [_OWN_UNIT]} if "sample" in self.fit.covariates else {}

    def carried(self) -> Iterator[str]:
        yield f"its {len(self.usable())} places, with their covariates and visits"
        yield from super().carried()
        if size := self.fitted("size"):
            yield f"clumping, with a negative binomial size of {size:.3g}"

    def left_out(self) -> Iterator[str]:
        yield from super().left_out()
        if self.data.unsurveyed is not None:
            yield f"Places with no count at all ({len(self.data.unsurveyed)}) are left out."
        if self.wanted()[1] is not None:
            yield "No visit is missed, and an added one has the conditions of an earlier one."
        if self.n_years > 1:
            yield "One year cannot show good and bad years, so there are none about the trend."

    def visits(self, rng: np.random.Generator) -> Visits:
        data, (n_places, n_visits) = self.data, self.wanted()
        chosen, copy = places.resampled(len(self.usable()), n_places, self.place_generator(rng))
        year, place = np.divmod(np.arange(len(chosen) * self.n_years), len(chosen))
        source = self.usable()[chosen][place]
        own = (~np.isnan(data.count)).sum(axis=1)[source]
        made = own if n_visits is None else np.full(len(own), n_visits)
        sample, first = np.repeat(np.arange(len(made)), made), np.cumsum(made) - made
        position = np.arange(len(sample)) - first[sample]
        cycle, within = np.divmod(position, own[sample])

        known = places.only(data.visits, [*self.fit.covariates, data.numbering])
        owner = np.empty(len(known), dtype=np.int64)
        owner[data.visit[~np.isnan(data.count)]] = np.nonzero(~np.isnan(data.count))[0]
        renamed = places.own_groupings(known, owner, self.fit.groupings)
        rows = known.take(data.visit[source[sample], within])
        rows = places.relabelled(rows, renamed, copy[place[sample]])
        rows, shown = self._numbered(rows, position, cycle, sample)
        if self._years_in_pilot is not None:
            year = self._years_in_pilot[source]
        occasion = position if n_visits else _occasions(rows, data.numbering, position)
        return Visits(rows, shown, sample, occasion, first, source, place, year)

    def growth(self, visits: Visits) -> Floats:
        """For each sample, the population over that of the first year."""
        return np.asarray((1 + self.annual_change) ** visits.year)

    def drift(self, visits: Visits) -> Floats:
        """For each visit, detection over that of the first year."""
        return np.asarray((1 + self.detection_drift) ** visits.year[visits.sample])

    def table(self, visits: Visits, count: Ints) -> pl.DataFrame:
        """`count` is shaped (occasions, samples)."""
        unit = _OWN_UNIT if "sample" in self.fit.covariates else "sample"
        added = {unit: visits.sample + 1, "count": count[visits.occasion, visits.sample]}
        if self.n_years > 1:
            added["year"] = visits.year[visits.sample] + 1
            if "site" not in self.fit.covariates:
                added["site"] = visits.place[visits.sample] + 1
        return places.as_table(visits.shown, self.fit.groupings, added)

    def abundance_truth(self) -> dict[str, Truth | float]:
        """The effects on abundance. Years are numbered from 1, as a term `year` would see them."""
        if not (level := self.times("lambda")):
            return {}
        if self.n_years == 1:
            return self.effect_truth("abundance", Intercept=math.log(level))
        slope = math.log1p(self.annual_change)
        return {
            **self.effect_truth("abundance", Intercept=math.log(level) - slope, year=slope),
            "trend": Truth(slope, kind="effect"),
            "annual_change": Truth(self.annual_change, kind="effect"),
        }

    @property
    def _years_in_pilot(self) -> Ints | None:
        """For each of the pilot's samples, if its formulas use a year that is a number."""
        table = self.data.samples.table
        if "year" not in self.fit.covariates or not table["year"].dtype.is_integer():
            return None
        year = table["year"].to_numpy()
        return np.asarray(year - year.min())

    @property
    def _spans_years(self) -> bool:
        return self.n_years > 1 or bool(np.any(self._years_in_pilot))

    def _numbered(
        self, rows: Survey, position: Ints, cycle: Ints, sample: Ints
    ) -> tuple[Survey, Survey]:
        """With a number of its own for each added visit: the rows to draw from, and to show."""
        name = self.data.numbering
        if not cycle.any():
            return rows, rows
        if name not in self.fit.covariates:
            return rows, places.with_columns(rows, {name: position + 1})
        if not rows.table[name].dtype.is_numeric():
            return rows, places.relabelled(rows, [name], cycle)
        number = rows.table[name].to_numpy()
        last, own = np.zeros(sample[-1] + 1, dtype=number.dtype), np.bincount(sample[cycle == 0])
        np.maximum.at(last, sample, number)
        added = np.where(cycle == 0, number, last[sample] + position - own[sample] + 1)
        shown = places.with_columns(rows, {name: added})
        terms = (t for each in self.fit.model.formulas for t in self.fit.coefficients(each, 0))
        is_factor = any(f"{name}[" in term or f"({name})[" in term for term in terms)
        return rows if is_factor else shown, shown


def _occasions(rows: Survey, numbering: str, position: Ints) -> Ints:
    """Animals move on during a visit that was missed, where the visits' numbers show the gap."""
    number = rows.table[numbering]
    if not number.dtype.is_integer() or number.has_nulls():
        return position
    since_first = number.to_numpy() - number.to_numpy().min()
    return np.asarray(since_first) if since_first.max() == position.max() else position
