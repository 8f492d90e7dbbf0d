"""What scenarios share that survey the same places year after year."""

import math
from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from simbench import Floats, Ints, Scenario, Truth

YearlyChange = Annotated[float, Field(ge=-0.9, le=1)]
_MOST_ROWS = 2_000_000


class MultiYearScenario(Scenario):
    """Places keep their covariates and random effects, and have new animals every year.

    Abundance and detection are set for the first year. Rows run through every place in the first
    year, then every place in the second, and so on.
    """

    n_years: int = Field(1, ge=1, le=100)
    """The years in which every place is surveyed."""
    annual_change: YearlyChange = 0.0
    """The share by which expected abundance changes each year: -0.03 is a decline of 3%."""
    detection_drift: YearlyChange = 0.0
    """The share by which the chance or rate of detection changes each year; a chance stops at 1."""

    @model_validator(mode="after")
    def _change_needs_years(self) -> Self:
        for name in ("annual_change", "detection_drift"):
            if self.n_years == 1 and getattr(self, name) != 0:
                raise ValueError(f"{name} does nothing in a single year. Set n_years to 2 or more")
        return self

    @property
    def growth(self) -> Floats:
        """Expected abundance in each year, over that of the first."""
        return np.asarray((1 + self.annual_change) ** np.arange(self.n_years))

    @property
    def drift(self) -> Floats:
        """The chance or rate of detection in each year, over that of the first."""
        return np.asarray((1 + self.detection_drift) ** np.arange(self.n_years))

    def places_and_years(self, n_places: int) -> tuple[Ints, Ints]:
        """The place and the year of each row, both from 0."""
        year, place = np.divmod(np.arange(n_places * self.n_years), n_places)
        return place, year

    def refuse_long_tables(self, n_places: int) -> None:
        if n_places * self.n_years > _MOST_ROWS:
            raise ValueError(
                f"{n_places:,} places in each of {self.n_years} years are above the limit of "
                f"{_MOST_ROWS:,} surveys. Use fewer places or years"
            )

    def refuse_drift_past_certainty(self, first_chance: float) -> None:
        if (last_chance := first_chance * self.drift[-1]) > 1:
            raise ValueError(
                f"detection_drift takes the chance of detection from {first_chance:.3g} to "
                f"{last_chance:.3g} by year {self.n_years}, which is above 1. Lower "
                "detection_drift, p_det or n_years"
            )

    def trend_truth(self) -> dict[str, Truth]:
        """The change in abundance, whatever detection does. A single year has none."""
        if self.n_years == 1:
            return {}
        return {
            "trend": Truth(math.log1p(self.annual_change), kind="effect"),
            "annual_change": Truth(self.annual_change, kind="effect"),
        }

    def with_year_term(self, effects: Mapping[str, float], change: float) -> dict[str, float]:
        """The first year's effects on a log scale, as a formula with the term `year` has them.

        Years are numbered from 1, so that formula's intercept belongs to the year before the first.
        """
        if self.n_years == 1:
            return dict(effects)
        slope = math.log1p(change)
        return {**effects, "Intercept": effects["Intercept"] - slope, "year": slope}
