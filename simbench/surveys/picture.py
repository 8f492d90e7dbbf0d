"""A survey as it was read, laid out as a grid for its report: sites by occasions, say."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from simbench.arrays import Floats, Ints
from simbench.surveys.cells import as_counts
from simbench.surveys.sheet_layout import SheetLayout
from simbench.surveys.survey import Survey

_MOST_ACROSS, _MOST_DOWN = 300, 50


@dataclass(frozen=True)
class Picture:
    """`cells` has the columns `across`, `down` and `value`, in the order in which they are drawn.

    The `titles` name those three, such as site, visit and Count. A null value was not
    surveyed. `sizes` say how many there are across and down, since only so many are drawn.
    """

    titles: tuple[str, str, str]
    cells: pl.DataFrame
    sizes: tuple[int, int]

    @classmethod
    def of(
        cls,
        titles: tuple[str, str, str],
        across: ArrayLike,
        down: ArrayLike,
        values: ArrayLike,
        combine: Literal["sum", "mean"] = "sum",
    ) -> Self:
        """Labels keep the order in which they first come. Numbers down the side are sorted."""
        cells = pl.DataFrame(
            {"across": np.asarray(across).astype(str), "down": np.asarray(down)}
        ).with_columns(value=pl.Series(np.asarray(values, dtype=float), nan_to_null=True))
        all_across, all_down = (cells[n].unique(maintain_order=True) for n in ("across", "down"))
        all_down = all_down.sort() if all_down.dtype.is_numeric() else all_down
        shown = _evenly(all_across, _MOST_ACROSS).to_frame()
        shown = shown.join(_evenly(all_down, _MOST_DOWN).to_frame(), how="cross")
        value = pl.sum("value") if combine == "sum" else pl.mean("value")
        known = cells.drop_nulls().group_by("across", "down").agg(value)
        grid = shown.join(known, ["across", "down"], how="left", maintain_order="left")
        return cls(titles, grid.cast({"down": pl.String}), (len(all_across), len(all_down)))

    @classmethod
    def of_records(
        cls,
        titles: tuple[str, str, str],
        sites: Survey,
        layout: SheetLayout,
        edges: Floats,
        site: Ints,
        measure: Floats,
        animals: Floats,
    ) -> Self:
        """Sites by bands of distance or of time. A record that has no `measure` is drawn apart."""
        bands = [f"{low:.4g} to {high:.4g}" for low, high in itertools.pairwise(edges)]
        band = np.searchsorted(edges[1:-1], measure - 1e-9)
        if (is_unknown := np.isnan(measure)).any():
            band[is_unknown], bands = len(bands), [*bands, "not measured"]
        totals = np.zeros((len(sites), len(bands)))
        np.add.at(totals, (site, band), animals)
        names = np.repeat(site_names(sites, layout), len(bands))
        return cls.of(titles, names, np.tile(bands, len(sites)), totals.ravel())

    @classmethod
    def of_columns(cls, survey: Survey, layout: SheetLayout, columns: Sequence[str]) -> Self | None:
        """Rows by some of their columns, for a method that draws no picture of its own."""
        if not columns or not len(survey):
            return None
        values = np.column_stack([as_counts(survey.table[name]).to_numpy() for name in columns])
        names = site_names(survey, layout) if layout.row == "site" else survey.rows
        return cls.of(
            (layout.noun if layout.row == "site" else "row", "column", "Value"),
            np.repeat(names, len(columns)),
            np.tile([survey.header(name) for name in columns], len(survey)),
            values.ravel(),
        )


def site_names(sites: Survey, layout: SheetLayout) -> list[str]:
    """The user's own, if they tell these rows apart; otherwise the numbers of the rows."""
    labels = layout.labels(sites)
    if labels is not None and labels.is_unique().all() and not labels.has_nulls():
        return labels.to_list()
    return list(map(str, sites.rows))


def _evenly(labels: pl.Series, most: int) -> pl.Series:
    return labels.gather(np.unique(np.linspace(0, len(labels) - 1, most).round().astype(int)))
