"""The region that a survey samples: its strata, their sizes, and the weights of the sites."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from simbench.arrays import Floats, Ints
from simbench.surveys.survey import WEIGHT, Survey

SIZE_COLUMNS = ("stratum_units", WEIGHT)


@dataclass(frozen=True)
class Region:
    """Each surveyed site has a `stratum` among `names`, and a `weight`: 1, unless one is given.

    `sizes` are those of the strata, in hectares if `is_area` and otherwise in units. Without them,
    the weights alone say how large the region is. `names` is [""] if no column has strata.
    `unsampled` are further strata, with no surveyed site. `columns` are those that were read, and
    `is_stated` says whether any gave a size or a weight.
    """

    names: list[str]
    stratum: Ints
    weight: Floats
    sizes: Floats | None
    is_area: bool
    is_stated: bool
    unsampled: list[str]
    columns: list[str]

    @classmethod
    def read(
        cls,
        survey: Survey,
        site: Ints,
        surveyed: Ints,
        unsurveyed: Ints,
        hectares_per_area: float | None = None,
    ) -> Self | None:
        """None if the survey does not say what lies beyond its surveyed sites.

        `site` numbers the site of each row, and the next two list some of those numbers. The column
        `area` counts only with `hectares_per_area`, which a method that gives a density supplies.
        """
        by = stratum_column(survey)
        has_area = hectares_per_area is not None and has_stratum_areas(survey)
        stated = ["area"] if has_area else []
        stated += [name for name in SIZE_COLUMNS if name in survey.table]
        if not stated and not len(unsurveyed):
            return None
        labels = np.array(survey.labels(by) if by else [""] * len(survey))
        of_row = survey.groups([by] if by else [])
        names = labels[np.unique(of_row, return_index=True)[1]]
        of_site = of_row[np.unique(site, return_index=True)[1]]
        if by:
            reason = "unlike an earlier row of the same site. Put each site in one stratum."
            survey.refuse(by, of_row != of_site[site], reason)
        is_sampled = np.bincount(of_site[surveyed], minlength=len(names)) > 0
        is_needed, listed = is_sampled[of_row], np.concatenate([surveyed, unsurveyed])

        weight, sizes = np.ones(len(surveyed)), None
        if WEIGHT in stated:
            given = _one_for_each(survey, WEIGHT, site, np.isin(site, surveyed), "site")
            in_all, in_surveyed = (
                np.bincount(of_site[sites], np.nan_to_num(given[sites]), len(names))
                for sites in (listed, surveyed)
            )
            # A site that was chosen and then missed hands its weight to the rest of its stratum.
            weight = given[surveyed] * in_all[of_site[surveyed]] / in_surveyed[of_site[surveyed]]
        if has_area:
            sizes = _one_for_each(survey, "area", of_row, is_needed, "stratum")
            sizes = sizes * (hectares_per_area or 1)
        elif "stratum_units" in stated:
            sizes = _one_for_each(survey, "stratum_units", of_row, is_needed, "stratum")
        elif WEIGHT not in stated:
            sizes = np.bincount(of_site[listed], minlength=len(names)).astype(float)
        return cls(
            names[is_sampled].tolist(),
            (is_sampled.cumsum() - 1)[of_site[surveyed]],
            weight,
            None if sizes is None else sizes[is_sampled],
            has_area,
            bool(stated),
            names[~is_sampled].tolist(),
            [*([by] if by else []), *stated],
        )

    def expansion(self, extent: Floats | float = 1.0, effort: Floats | float = 1.0) -> Floats:
        """How many like itself each site stands for.

        In a region that `is_area`, a site has an `extent` in hectares, and counts by its `effort`.
        """
        if self.sizes is None:
            return self.weight
        weight = self.weight * (effort if self.is_area else 1)
        covered = np.bincount(self.stratum, weight * (extent if self.is_area else 1))
        return np.asarray(weight * (self.sizes / covered)[self.stratum])

    def in_words(self, noun: str) -> str:
        """Such as "3 strata, 10,000 hectares"."""
        size = self.weight.sum() if self.sizes is None else self.sizes.sum()
        amount = f"{size:,.0f}" if size >= 100 else f"{size:.3g}"
        strata = f"{len(self.names):,} strata, " if len(self.names) > 1 else ""
        return f"{strata}{amount} {'hectare' if self.is_area else noun}{'s' * (amount != '1')}"


def stratum_column(survey: Survey) -> str | None:
    """Distance's users call a stratum a region."""
    if "stratum" in survey.table:
        return "stratum"
    is_a_role = "region" in survey.headers or survey.text is None
    return "region" if is_a_role and {"region", "effort"} <= set(survey.table.columns) else None


def has_stratum_areas(survey: Survey) -> bool:
    """An area that varies within a stratum is a site's own. In Distance, 0 stands for none."""
    if "area" not in survey.table:
        return False
    by = stratum_column(survey)
    if not survey.table["area"].dtype.is_numeric():  # names; or numbers with a slip, to be shown
        return bool(
            survey.table["area"].cast(pl.String).str.contains(r"^[1-9][\d.,]*( .*)?$").any()
        )
    areas = survey.table.select(pl.col(by) if by else pl.lit(0).alias("all"), "area").drop_nulls()
    return bool((areas["area"] != 0).any()) and areas.n_unique() == areas[:, 0].n_unique()


def _one_for_each(
    survey: Survey, column: str, group: Ints, is_needed: np.ndarray, what: str
) -> Floats:
    """A number for each group of rows. It may be typed in only one of them."""
    values = survey.numbers(column, allow_empty=True)
    reason = f"but it must be above 0. Type that of this {what}."
    survey.refuse(column, (values <= 0) & is_needed, reason)
    found, (typed,) = np.full(group.max() + 1, np.nan), np.nonzero(~np.isnan(values))
    groups, first = np.unique(group[typed], return_index=True)
    found[groups] = values[typed[first]]
    reason = f"unlike an earlier row of the same {what}. Type the same in all of its rows"
    if what == "stratum" and stratum_column(survey) is None:
        reason += ", or name the column of strata with --column stratum=HEADER"
    survey.refuse(column, ~np.isnan(values) & (values != found[group]), f"{reason}.")
    for index in np.flatnonzero(np.isnan(found[group]) & is_needed)[:1].tolist():
        raise survey.error(
            index, f"{survey.header(column)} is empty. Type that of this {what} in one of its rows."
        )
    return found
