"""What all charts share. Names from users' files go only into data and titles, never into code."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import altair as alt
import polars as pl

from simbench.report.words import meaning

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE, GREY = COLOURS[0], COLOURS[1], "#777777"
_SHAPES = ("circle", "square", "diamond", "triangle-up", "triangle-down", "cross")


@dataclass(frozen=True)
class Figure:
    """A chart with its heading and caption. Its `name` is safe as a file's."""

    name: str
    heading: str
    caption: str
    chart: Any


def figure(name: str, heading: str, caption: str, chart: Any) -> Figure:
    chart.config = {
        "background": "white",
        "font": "sans-serif",
        "view": {"stroke": "#cccccc"},
        "axis": {
            "labelFontSize": 11,
            "titleFontSize": 12,
            "titleFontWeight": "normal",
            "gridColor": "#e8e8e8",
        },
        "header": {"labelFontSize": 12, "labelLimit": 380},
        "legend": {"orient": "top", "labelFontSize": 12, "labelLimit": 260, "columns": 6},
        "title": {"fontSize": 13, "anchor": "start", "subtitleColor": "#555555", "limit": 900},
    }
    return Figure(name, heading, caption, chart)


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


def data(table: pl.DataFrame) -> dict[str, Any]:
    """A table as inline data, at the precision that a chart can show."""

    def plain(value: Any) -> Any:
        if not isinstance(value, float):
            return value
        return float(f"{value:.5g}") if math.isfinite(value) else None

    return {
        "values": [{k: plain(v) for k, v in row.items()} for row in table.iter_rows(named=True)]
    }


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


def _typical(values: pl.Series) -> float:
    return float(values.filter(values.is_finite()).abs().quantile(0.75) or 0)


def in_words(quantity: str, descriptions: Mapping[str, str]) -> str:
    words = meaning(quantity, descriptions)
    return words[0].upper() + words[1:] if words else quantity


def lines(text: str, width: int = 30) -> list[str]:
    """An axis title, folded."""
    return textwrap.wrap(text, width) or [""]
