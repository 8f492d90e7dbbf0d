"""The pieces of Altair charts that several figures use."""

import math
from collections.abc import Sequence
from typing import Any

import altair as alt
import polars as pl

from simbench.report.style import COLOURS, GREY, lines
from simbench.report.words import counted

_SHAPES = ("circle", "square", "diamond", "triangle-up", "triangle-down", "cross")


def layer(*charts: Any, **properties: Any) -> Any:
    """`alt.layer`, without the deep copies that would take most of a report's time."""
    whole = alt.LayerChart(**properties)
    whole.layer = list(charts)
    return whole


def concat(*charts: Any, **properties: Any) -> Any:
    """`alt.concat`, likewise."""
    whole = alt.ConcatChart(**properties)
    whole.concat = list(charts)
    return whole


def by_estimator(labels: Sequence[str]) -> dict[str, Any]:
    """Colour and shape, so that neither has to carry the difference alone."""
    colours, shapes = (
        [palette[i % len(palette)] for i in range(len(labels))] for palette in (COLOURS, _SHAPES)
    )
    return {
        "color": alt.Color("estimator:N", title=None).scale(domain=list(labels), range=colours),
        "shape": alt.Shape("estimator:N", title=None).scale(domain=list(labels), range=shapes),
    }


def reference_line(axis: str, value: float) -> Any:
    line = alt.Chart({"values": [{}]}).mark_rule(color=GREY, strokeDash=[4, 3])
    # A plain `alt.datum` would have Altair search its whole schema for the class.
    return line.encode(alt.XDatum(value) if axis == "x" else alt.YDatum(value))


def scale_for(values: pl.Series) -> alt.Scale:
    """Linear, unless a few large values would squeeze the rest into a line."""
    typical = _typical(values)
    if typical and (values.filter(values.is_finite()).abs() > 30 * typical).any():
        return alt.Scale(type="symlog", constant=typical, zero=False, padding=8)
    return alt.Scale(zero=False, padding=8)


def axis_for(scale: alt.Scale, values: pl.Series, words: str, width: int = 30) -> dict[str, Any]:
    """A title and ticks. A symlog axis says that it is one, and Vega's ticks would crowd on it."""
    if (settings := scale.to_dict(validate=False)).get("type") != "symlog":
        return {"title": lines(words, width)}
    typical = settings["constant"]
    leads = (1,) if (values.abs() > 100 * typical).any() else (1, 3)
    least = math.floor(math.log10(typical))
    sizes = [float(f"{lead}e{k}") for k in range(least, least + 5) for lead in leads]
    ticks = [sign * size for size in sizes if size >= typical for sign in (-1, 1)]
    return {"title": [*lines(words, width), "Log scale away from 0"], "values": sorted([0, *ticks])}


def reach(values: pl.Series) -> float:
    """The size beyond which a value would flatten the others on any scale."""
    return 1000 * _typical(values) or math.inf


def without_wild(table: pl.DataFrame, *columns: str) -> tuple[pl.DataFrame, str]:
    """The rows that one scale can hold, and for a caption, a sentence on any others."""
    kept = table.filter(pl.col(name).abs() <= reach(table[name]) for name in columns)
    if wild := len(table) - len(kept):
        return kept, f" Left out, as far off the scale: {counted(wild, 'value')}."
    return kept, ""


def _typical(values: pl.Series) -> float:
    """The upper quartile of the sizes. Of two or three that is the largest, unless it is wild."""
    sizes = values.filter(values.is_finite()).abs()
    quartile = float(sizes.quantile(0.75) or 0)
    if len(sizes) < 4 and (below := float(sizes.quantile(0.75, "lower") or 0)):
        return min(quartile, 30 * below)
    return quartile
