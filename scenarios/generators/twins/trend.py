"""The twin of counts that were made year after year."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

import simbench
from simbench import Assumption, Floats, Ints, Simulation, Survey, Truth, Twin, places

from .. import animals
from ..years import YearlyChange
from . import breaks
from .repeated import DRIFT

_MOST_AT_A_SITE = 1e8
_MOST_YEARS_SCORED_APART = 30


class TrendTwin(Twin):
    """The pilot's sites and years, gaps and all.

    With n_years or annual_change it is a new scheme, which counts every site in every year. That
    starts from the level and the covariates of the pilot's last year.
    """

    makes = simbench.YEARLY_COUNT
    headline = ("trend",)
    scalable = ("lambda",)
    usual_replicates = 200

    n_sites: breaks.Places = None
    """The sites that are counted."""
    n_years: int | None = Field(None, ge=2, le=200)
    """The years of a new scheme."""
    annual_change: YearlyChange | None = None
    """The share by which abundance changes each year in a new scheme."""
    detection_drift: Annotated[YearlyChange, DRIFT] = 0.0
    """The share by which the chance of counting an animal changes each year."""
    year_sd: Annotated[
        float | None,
        Field(ge=0, le=3),
        Assumption(
            "good and bad years",
            (0.1, 0.2, 0.4),
            "years depart from the trend with a standard deviation of {level} on the log scale",
        ),
    ] = None
    """The sd of log abundance between years, about the trend."""
    size: breaks.Clumping = None
    """If set, counts are negative binomial with this size."""
    site_trend_sd: Annotated[
        float,
        Field(ge=0, le=1),
        Assumption(
            "trends that differ between sites",
            (0.01, 0.03, 0.06),
            "the yearly change differs between sites with a standard deviation of {percent}",
        ),
    ] = 0.0
    """The sd of the sites' own log trends. The truth is the change in their total."""

    @property
    def _rows(self) -> Survey:
        def read() -> Survey:
            layout = self.fit.layout(simbench.YearlyCountLayout)
            covariates = [name for name in self.fit.covariates if name not in ("site", "year")]
            rows = layout.read_years(self.fit.survey, covariates).samples
            return places.only(rows, ["site", "year", *covariates])

        return self.fit.once("rows", read)

    @property
    def _is_fixed(self) -> bool:
        return self.fit.options.get("model") == "fixed"

    @property
    def _is_new(self) -> bool:
        return self.n_years is not None or self.annual_change is not None

    def sizes(self) -> Mapping[str, float]:
        return {
            "n_sites": self.n_sites or self._rows.table["site"].n_unique(),
            "n_years": self.n_years or int(np.ptp(self._rows["year"])) + 1,
        }

    def main_quantity(self) -> str:
        """A percent error in a trend near 0 means nothing, so the index stands for it."""
        years = self._years()
        return f"index[{years[-1]}]" if len(years) <= _MOST_YEARS_SCORED_APART else "index"

    def assumptions(self) -> dict[str, Assumption]:
        found = super().assumptions()
        if self.fit.options.get("year_effects", True):
            del found["year_sd"]
        if self.fitted("size") or self._dispersion > 1:
            del found["size"]
        return found

    def carried(self) -> Iterator[str]:
        yield f"its {self._rows.table['site'].n_unique()} sites, with their covariates"
        yield from super().carried()
        if sd := self._year_sd():
            yield f"good and bad years, with an sd of {sd:.3g} on the log scale"
        if size := self.size or self.fitted("size"):
            yield f"clumping, with a negative binomial size of {size:.3g}"
        elif self._dispersion > 1:
            yield f"counts whose variance is {self._dispersion:.3g} times their mean"

    def left_out(self) -> Iterator[str]:
        for sentence in super().left_out():
            if not (self._is_fixed and "random effects" in sentence):
                yield sentence
        if self._is_new:
            yield "Every site is counted in every year, starting from the pilot's last level."

    def simulate(self, rng: np.random.Generator) -> Simulation:
        rows, site = self._new_rows(rng)
        years, (_, line) = self._years(), self._line()
        kept = ["site"] if self._is_fixed else []
        log_mean = self.fit.linear("abundance", rows, self.draw, rng, kept=kept, without=["year"])
        if self._is_new:
            log_mean, line = self._from_last_level(log_mean)
            year = np.repeat(np.arange(len(years)), len(rows))
            again = np.tile(np.arange(len(rows)), len(years))
            rows, site = places.with_columns(rows.take(again), {"year": years[year]}), site[again]
        else:
            year = np.searchsorted(years, rows["year"])

        since = years - years[0]
        good_and_bad = rng.normal(0, self._year_sd(), len(years))
        own = np.outer(rng.normal(0, self.site_trend_sd, site.max() + 1), since - since.mean())
        weight = np.bincount(site, np.exp(log_mean - line[year])) / np.bincount(site)
        own -= np.log(np.average(np.exp(own), axis=0, weights=weight + 1e-300))
        mean = np.exp(log_mean + good_and_bad[year] + own[site, year]) * self.times("lambda")
        mean = (mean * (1 + self.detection_drift) ** since[year]).clip(1e-100, _MOST_AT_A_SITE)
        if size := self.size or self.fitted("size"):
            mean = animals.clump(mean, size, rng)
        elif (extra := self._dispersion - 1) > 0:
            mean = rng.gamma(mean / extra, extra)

        trend, log_index = (
            float(simbench.slope_weights(years.astype(float)) @ line),
            line + good_and_bad,
        )
        truth = {
            "trend": Truth(trend, kind="effect"),
            "annual_change": Truth(math.expm1(trend), kind="effect"),
            "index": Truth(np.exp(log_index - log_index[0]), [str(each) for each in years]),
        }
        labels = ["site", *(name for name in self.fit.groupings if name != "year")]
        return Simulation(places.as_table(rows, labels, {"count": rng.poisson(mean)}), truth)

    @property
    def _dispersion(self) -> float:
        if self.fit.options.get("distribution") == "poisson":
            return 1.0
        return self.fit.value("dispersion") or 1.0

    def _years(self) -> Ints:
        known = np.unique(self._rows["year"]).astype(np.int64)
        return known[-1] + np.arange(int(self.sizes()["n_years"])) if self._is_new else known

    def _line(self) -> tuple[Floats, Floats]:
        """The pilot's years, and its log index without their random effects."""

        def weights() -> tuple[Floats, Floats]:
            fitted = self.fit.formula("abundance")
            rate = simbench.Submodel("site", "log", "Expected count", (0, 1), 1)
            return simbench.yearly_weights(
                simbench.Regression.of("abundance", fitted.formula, rate, fitted.rows, strict=False)
            )

        years, by_year = self.fit.once("weights", weights)
        return years, by_year @ self.fit.formula("abundance").coefficients[self.draw]

    def _departures(self) -> Floats:
        """Those of the pilot's years from a straight line; the fixed model has its own."""
        years, line = self._line()
        slope = simbench.slope_weights(years) @ line
        return np.asarray(line - line.mean() - slope * (years - years.mean()))

    def _year_sd(self) -> float:
        if self.year_sd is not None:
            return self.year_sd
        if self._is_fixed and self._is_new and len(departures := self._departures()) > 2:
            return float(np.sqrt((departures**2).sum() / (len(departures) - 2)))
        return self.fit.sds("abundance", self.draw).get("year", 0.0)

    def _new_rows(self, rng: np.random.Generator) -> tuple[Survey, Ints]:
        """With the site of each. A new scheme has one row a site, dated in the last year."""
        known, owner = self._rows, self._rows.groups(["site"])
        source, copy = places.resampled(owner.max() + 1, self.n_sites, self.place_generator(rng))
        order = np.lexsort((known["year"], owner))
        of_site = np.split(order, np.cumsum(np.bincount(owner))[:-1])
        taken = [of_site[k][-1:] if self._is_new else of_site[k] for k in source]
        site = np.repeat(np.arange(len(source)), [len(each) for each in taken])
        rows = known.take(np.concatenate(taken))
        if self._is_new:
            rows = places.with_columns(rows, {"year": np.full(len(rows), self._years()[0])})
        groupings = [name for name in self.fit.groupings if name not in ("site", "year")]
        renamed = ["site", *places.own_groupings(known, owner, groupings)]
        return places.relabelled(rows, renamed, copy[site]), site

    def _from_last_level(self, last: Floats) -> tuple[Floats, Floats]:
        """The log mean of every site in every new year, and the log index."""
        years, line = self._line()
        slope = float(simbench.slope_weights(years) @ line)
        if self.annual_change is not None:
            slope = math.log1p(self.annual_change)
        if self._is_fixed:
            last = last - self._departures()[-1]
        new_line: Floats = slope * np.arange(len(self._years()), dtype=np.float64)
        return np.add.outer(new_line, last).ravel(), new_line
