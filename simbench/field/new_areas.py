"""The areas of new rows, which turn predicted densities into numbers of animals."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from simbench.arrays import Floats
from simbench.errors import InputError
from simbench.field.tables import FitTables
from simbench.forecast import Forecast
from simbench.inference.formula.parser import formula_columns
from simbench.surveys.advice import flag
from simbench.surveys.survey import Survey
from simbench.surveys.units import HECTARES, unit_in

_STRATA = ("stratum", "region")


@dataclass(frozen=True)
class NewAreas:
    """What each row's expected value is multiplied by in a total; None if there can be no total."""

    times: Floats | None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, fit: FitTables, forecast: Forecast, rows: Survey) -> Self:
        ones, header = np.ones(len(rows)), rows.header("area")
        if not has_own_areas(forecast, rows):
            if forecast.is_density:
                note = (
                    "Densities do not add up, so there is no total. For one, give each row's "
                    "hectares in a column area, or name it with --column area=HEADER."
                )
                return cls(None, (note,))
            is_unused = "area" in rows.file_columns or header in rows.file_columns
            if not is_unused or _uses_area(forecast) or not rows.table["area"].dtype.is_numeric():
                return cls(ones)
            warning = (
                f'"{header}" was not used: the fit gives no density, so each row is taken to be '
                "the size of a surveyed site. To allow for it, fit again with offset(log(area)) in "
                f"the formula for abundance. If it does not matter, add {flag('--ignore', header)}."
            )
            return cls(ones, warnings=(warning,))
        area = rows.numbers("area")
        rows.refuse("area", area < 0, "but an area cannot be negative. Type that of the row.")
        _refuse_areas_of_strata(fit, rows)
        unit = unit_in(header, HECTARES)
        hectares = area * (HECTARES[unit] if unit else forecast.hectares_per_area)
        note = (
            f"A total is of each row's density times its area: {hectares.sum():,.6g} hectares in "
            "all."
        )
        return cls(hectares / (forecast.hectares or 1), (note,))


def has_own_areas(forecast: Forecast, rows: Survey) -> bool:
    """A point count's formula may have an area as a covariate, such as that of its wood."""
    if forecast.hectares is None or "area" not in rows.table:
        return False
    is_numeric = rows.table["area"].dtype.is_numeric()
    return is_numeric if forecast.is_density and _uses_area(forecast) else not _uses_area(forecast)


def _uses_area(forecast: Forecast) -> bool:
    return any("area" in formula_columns(each.formula) for each in forecast.formulas.values())


def _refuse_areas_of_strata(fit: FitTables, rows: Survey) -> None:
    """In the survey's own file, every row of a stratum has the area of the whole of it."""
    headers = fit.manifest["fit"].get("columns", {})
    if fit.survey is None or (fitted := headers.get("area", "area")) not in fit.survey:
        return
    known = fit.survey[fitted].cast(pl.Float64, strict=False).drop_nulls()
    by = [name for role in _STRATA if (name := headers.get(role, role)) in rows.table][:1]
    areas = rows.table.select(*by, pl.col("area").cast(pl.Float64))
    strata = areas[:, 0].n_unique() if by else 1
    if areas.n_unique() == strata < len(areas) and areas["area"].is_in(known.implode()).all():
        raise InputError(
            f"{rows.source}: {rows.header('area')} repeats the area of a whole stratum in several "
            "rows, so a total would count it several times. Give each row its own area, or keep "
            "one row for each stratum. The fit's N_region is that total already."
        )
