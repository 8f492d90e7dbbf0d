"""What the point-count scenarios share: surveys with covariates, and the table of detections."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar, Self

import numpy as np
import polars as pl
from pydantic import Field, PositiveFloat, model_validator

from simbench import POINT_COUNT, BreaksOrExact, Floats, Ints, Truth

from . import animals
from .years import MultiYearScenario

Slopes = dict[str, Annotated[float, Field(ge=-10, le=10)]]
Sds = dict[str, Annotated[float, Field(ge=0, le=5)]]
Share = Annotated[float, Field(gt=0, lt=1)]


@dataclass(frozen=True)
class Surveys:
    """The surveys' covariates, and what they add to the log of each parameter."""

    table: pl.DataFrame
    effects: Mapping[str, Floats]


class PointCountScenario(MultiYearScenario):
    """Each name in `modelled` has a table of slopes, and one of random-effect sds, `NAME_sd`."""

    makes = POINT_COUNT
    modelled: ClassVar[tuple[str, ...]] = ("abundance", "detection")

    n_surveys: int = Field(381, ge=1, le=200_000)
    """The number of surveys in a year."""
    lambda_: PositiveFloat | None = Field(None, alias="lambda")
    """Animals present at a survey, on average, when every covariate is zero."""
    duration: PositiveFloat | None = None
    """The length of a survey in minutes: the last time break if not set, or else 10."""
    time_breaks: BreaksOrExact = "exact"
    """The intervals in which times are recorded, or "exact"."""
    abundance: Slopes = Field({})
    """Slopes on log lambda, such as { age = 0.1, "age:wet" = 0.2 }; covariates are normal."""
    abundance_sd: Sds = Field({})
    """The sds of random effects on log lambda, by grouping, such as { stand = 0.1 }."""
    detection: Slopes = Field({})
    """Slopes on log phi."""
    detection_sd: Sds = Field({})
    """The sds of random effects on log phi."""
    binary: dict[str, Share] = Field({})
    """Covariates that are 0 or 1 instead, with the chance of 1."""
    levels: dict[str, Annotated[int, Field(ge=2, le=200_000)]] = Field({})
    """Each grouping's number of levels. One with a slope too is recorded standardised."""

    @model_validator(mode="after")
    def _surveys_are_consistent(self) -> Self:
        if self.time_breaks != "exact" and math.isinf(self.time_breaks[-1]):
            raise ValueError("time_breaks cannot end in inf. End them when the survey ends")
        for name in self.modelled:
            for group in getattr(self, f"{name}_sd").keys() - self.levels.keys():
                raise ValueError(f"{name}_sd uses {group}. Add levels = {{ {group} = NUMBER }}")
        for covariate in self.binary.keys() - set(self._covariates):
            raise ValueError(f"binary names {covariate}, which has no slope. Give it one, even 0")
        for column in (*self._covariates, *self.levels):
            if column in POINT_COUNT.optional or not column.isidentifier():
                raise ValueError(f'"{column}" cannot name a covariate or a grouping. Rename it')
            if column in self._place_and_year:
                raise ValueError(
                    f'With more than one year, the survey has its own column "{column}". '
                    "Give the covariate or grouping another name"
                )
        self.refuse_long_tables(self.n_surveys)
        return self

    @property
    def end(self) -> float:
        return self.duration or (10.0 if self.time_breaks == "exact" else self.time_breaks[-1])

    @property
    def _covariates(self) -> list[str]:
        terms = (term for name in self.modelled for term in getattr(self, name))
        return sorted({covariate for term in terms for covariate in term.split(":")})

    @property
    def _place_and_year(self) -> list[str]:
        return ["site", "year"] if self.n_years > 1 else []

    def columns(self) -> list[str]:
        time = ["time"] if self.time_breaks == "exact" else ["time_from", "time_to"]
        names = ["survey", *self._place_and_year]
        return [*names, *time, "duration", *self._covariates, *self.levels]

    def refuse_crowds(self, in_first_year: float) -> None:
        animals.refuse_crowds(
            in_first_year * self.growth.sum(), "Use fewer surveys or animals, or better detection"
        )

    def draw_surveys(self, rng: np.random.Generator) -> Surveys:
        size = self.n_surveys
        level = {name: rng.permutation(size) % n for name, n in sorted(self.levels.items())}
        columns: dict[str, Floats | Ints] = {name: codes + 1 for name, codes in level.items()}
        for name in self._covariates:
            if name in level:
                columns[name] = (level[name] - level[name].mean()) / (level[name].std() or 1)
            elif name in self.binary:
                columns[name] = rng.binomial(1, self.binary[name], size)
            else:
                columns[name] = rng.standard_normal(size)
        effects = {name: np.zeros(size) for name in self.modelled}
        for name, total in effects.items():
            for term, slope in sorted(getattr(self, name).items()):
                total += slope * np.prod([columns[part] for part in term.split(":")], axis=0)
            for group, sd in sorted(getattr(self, f"{name}_sd").items()):
                total += rng.normal(0, sd, self.levels[group])[level[group]]
        first_year = Surveys(pl.DataFrame({"survey": np.arange(1, size + 1), **columns}), effects)
        return first_year if self.n_years == 1 else self._in_every_year(first_year)

    def _in_every_year(self, first_year: Surveys) -> Surveys:
        """The same places again, with a survey number for each place and year."""
        place, year = self.places_and_years(self.n_surveys)
        effects = {name: values[place] for name, values in first_year.effects.items()}
        effects["abundance"] += np.log(self.growth)[year]
        effects["detection"] += np.log(self.drift)[year]
        names = pl.DataFrame({"survey": np.arange(len(place)), "site": place, "year": year}) + 1
        return Surveys(names.hstack(first_year.table[place].drop("survey")), effects)

    def coefficients(self, name: str, intercept: float) -> dict[str, Truth]:
        """The truth about one parameter's formula."""
        slopes, sds = getattr(self, name), getattr(self, f"{name}_sd")
        effects = {"Intercept": intercept, **slopes}
        changes = {"abundance": self.annual_change, "detection": self.detection_drift}
        if name in changes:
            effects = self.with_year_term(effects, changes[name])
        truth = {name: Truth([*effects.values()], [*effects], kind="effect")}
        return truth | ({f"{name}_sd": Truth([*sds.values()], [*sds])} if sds else {})

    def record(self, surveys: Surveys, survey: Ints, **measured: Floats) -> pl.DataFrame:
        """A row for each detection, and an empty one for each survey that had none."""
        columns: dict[str, Floats] = {}
        for name, values in measured.items():
            breaks = getattr(self, f"{name}_breaks")
            if breaks == "exact":
                columns[name] = values
                continue
            if name == "time":  # a survey that is cut short or runs on has a last, odd interval
                breaks = [*(each for each in breaks if each < self.end), self.end]
            upper = np.searchsorted(breaks, values).clip(min=1)
            columns[f"{name}_from"] = np.array(breaks)[upper - 1]
            columns[f"{name}_to"] = np.array(breaks)[upper]
        found = np.bincount(survey, minlength=len(surveys.table))
        rows = np.repeat(np.arange(len(found)), found.clip(min=1))
        table = {column.name: column.to_numpy()[rows] for column in surveys.table}
        for name, values in columns.items():
            table[name] = np.full(len(rows), np.nan)
            table[name][found[rows] > 0] = values[np.argsort(survey, kind="stable")]
        return pl.DataFrame(table | {"duration": np.full(len(rows), self.end)}, nan_to_null=True)
