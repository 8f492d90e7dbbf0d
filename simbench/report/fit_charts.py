"""Charts of one fit: coefficients, curves, values by row, and model checks.

They are plain Vega-Lite, since loading Altair and building them with it takes longer than a fit.
"""

from collections.abc import Iterator
from typing import Any

import polars as pl

from simbench.field.tables import FitTables
from simbench.report import style
from simbench.report.style import Figure, data, figure
from simbench.surveys.picture import Picture

_MOST_UNITS = 60
_MOST_ROWS = 2000
_MOST_NUMBERED = 32  # columns of a grid, up to which its cells have room for their numbers
_ENDS = ["lower_95", "upper_95", "lower_50", "upper_50"]
_TIP = [{"field": name, "type": "quantitative"} for name in ("estimate", "lower_95", "upper_95")]
_CROSSES = {
    "type": "point",
    "shape": "cross",
    "color": style.ORANGE,
    "size": 45,
    "filled": True,
    "opacity": 1,
}
_SCHEMA = "https://vega.github.io/schema/vega-lite/v6.json"

Spec = dict[str, Any]


def fit_figures(fit: FitTables) -> Iterator[Figure]:
    words = fit.manifest["fit"]["quantities"]
    named, by_row = [], []
    for (key,), rows in fit.estimates.drop_nulls("unit").group_by("quantity", maintain_order=True):
        quantity = str(key)
        if quantity in fit.by_row:
            by_row.append(
                _by_row(rows, quantity, style.in_words(quantity, words), fit.flags["row"])
            )
        elif rows["lower_95"].null_count() < len(rows):
            named.append(_forest(rows.head(_MOST_UNITS), quantity, style.in_words(quantity, words)))
    curves, grouped, checks = list[Spec](), list[Spec](), list[Spec]()
    for _, rows in fit.curves.group_by("title", maintain_order=True):
        if rows["observed"].null_count() < len(rows):
            checks.append(_curve(rows))
        elif rows["x"].has_nulls() or rows["level"].has_nulls():
            curves.append(_curve(rows))
        else:
            grouped.append(_grouped(rows))
    for name, heading, caption, charts, columns in (
        ("coefficients", "Coefficients", "With 50% (thick) and 95% (thin) intervals.", named, 2),
        ("curves", "Fitted curves", "With 95% intervals.", curves, 3),
        ("groups", "Two things at once", "Bands are 95% intervals.", grouped, 2),
        ("units", "By unit", "With 95% intervals. Rows to check are orange crosses.", by_row, 1),
        (
            "checks",
            "Model checks",
            "Orange crosses are the data, and blue is what the fitted model predicts, with 95% "
            "intervals. No more than about one cross in twenty should fall outside.",
            checks,
            3,
        ),
    ):
        if charts:
            whole = {"$schema": _SCHEMA, "concat": charts, "columns": columns, "spacing": 28}
            whole["resolve"] = {"scale": {"color": "independent"}}
            yield figure(name, heading, caption, whole)


def survey_figure(picture: Picture) -> Figure:
    """A grid, in which a cell that was not surveyed is left white."""
    cells, (across, down, value) = picture.cells, picture.titles
    columns, rows = (
        cells[name].unique(maintain_order=True).to_list() for name in ("across", "down")
    )
    step, has_numbers = -(-len(columns) // _MOST_UNITS), len(columns) <= _MOST_NUMBERED
    ticks = {"values": columns[::step], "labelAngle": -60, "labelLimit": 110}
    place = {
        "x": _name("across", title=across.capitalize(), scale={"domain": columns}, axis=ticks),
        "y": _name("down", title=down.capitalize() or None, scale={"domain": rows}),
    }
    shades = {"type": "sqrt", "range": ["#dde3e8", "#56B4E9"], "zero": True}
    shades |= {} if has_numbers else {"range": ["#dde3e8", "#003a5c"]}
    colour = _number("value", title=value, scale=shades, legend={"orient": "right"})
    tip = [_name("across", title=across), _name("down", title=down), _number("value", title=value)]
    layers = [_layer({"type": "rect"}, **place, color=colour, tooltip=tip)]
    if has_numbers:
        layers.append(
            _layer({"type": "text", "fontSize": 10}, **place, text=_number("value", format=".4~r"))
        )
    width = min(len(columns) * 44, 820)
    chart = _chart(
        cells.drop_nulls("value"), layers, "", width, {"step": 20 if len(rows) < 20 else 12}
    )
    caption = "Check that this is the survey that you made. A white cell was read as not surveyed."
    for name, shown, size in zip((across, down), (columns, rows), picture.sizes, strict=True):
        if len(shown) < size:
            caption += f" Of {size:,} values of {name}, {len(shown)} are drawn, evenly spaced."
    return figure("survey", "The survey as it was read", caption, {"$schema": _SCHEMA, **chart})


def _forest(rows: pl.DataFrame, quantity: str, words: str) -> Spec:
    y = _name(
        "unit", title=None, scale={"domain": rows["unit"].to_list()}, axis={"labelLimit": 220}
    )
    axis = {"title": style.lines(words, 48), "tickCount": 5, "labelSeparation": 6}
    zero = {"type": "rule", "color": style.GREY, "strokeDash": [4, 3]}
    layers: list[Spec] = [_layer(zero, x={"datum": 0}) | {"data": {"values": [{}]}}]
    for level, width in ((95, 1), (50, 3.5)):
        if rows[f"lower_{level}"].is_finite().any():
            bar, low = _blue("rule", strokeWidth=width), _number(f"lower_{level}", axis=axis)
            layers.append(_layer(bar, x=low, x2={"field": f"upper_{level}"}, y=y))
    dot, x = _blue("circle", size=70, opacity=1), _number("estimate", axis=axis)
    layers.append(_layer(dot, x=x, y=y, tooltip=[_name("unit"), *_TIP]))
    return _chart(rows.select("unit", "estimate", *_ENDS), layers, quantity, 300, {"step": 22})


def _by_row(estimates: pl.DataFrame, quantity: str, words: str, flagged: pl.Series) -> Spec:
    """Sites go by the user's own labels, if every one has a label of its own."""
    row, shown = pl.col("unit").cast(pl.Float64, strict=False), estimates.head(_MOST_ROWS)
    table = shown.select(
        "estimate",
        *_ENDS[:2],
        "^label$",
        row=row,
        flagged=row.is_in(flagged.cast(pl.Float64).implode()),
    )
    title = (
        f"{quantity}: the first {_MOST_ROWS:,} rows" if len(estimates) > _MOST_ROWS else quantity
    )
    scale = {"nice": False, "padding": 6, "zero": False}
    x = _number("row", title="Row of the data", scale=scale, axis={"grid": False, "tickMinStep": 1})
    tip = [_number("row"), *_TIP]
    if "label" in table and table["label"].drop_nulls().n_unique() == len(table):
        labels = table["label"].to_list()
        step = -(-len(table) // _MOST_UNITS)
        ticks = {"values": labels[::step], "labelAngle": -60, "labelLimit": 110}
        x = _name("label", title=None, sort=None, axis=ticks, scale={"domain": labels})
        tip = [_name("label"), *tip]
    axis = {"title": style.lines(words), "tickCount": 4}
    y = _number("estimate", axis=axis)
    layers = [_layer(_blue("circle", size=14, opacity=1), x=x, y=y, tooltip=tip)]
    if table["lower_95"].is_finite().any():
        low = _number("lower_95", axis=axis)
        layers.append(_layer(_blue("rule", opacity=0.45), x=x, y=low, y2={"field": "upper_95"}))
    if table["flagged"].any():
        layers.append(_layer(_CROSSES, x=x, y=y) | {"transform": [{"filter": "datum.flagged"}]})
    return _chart(table, layers, title, 880, 160)


def _curve(rows: pl.DataFrame) -> Spec:
    rows = rows.head(_MOST_ROWS)
    first, is_check = rows.row(0, named=True), rows["observed"].null_count() < len(rows)
    is_long = is_check and len(rows) > 30
    scale = {"zero": False, "nice": False, "padding": 8 if is_check else 0}
    x = _number("x", scale=scale, axis={"tickCount": 6})
    if first["x_label"].lower().startswith("year"):
        x["axis"] |= {"format": "d", "tickMinStep": 1}
    if first["level"] is not None:
        ticks = {"labelAngle": 0, "labelOverlap": True}
        x = _name("level", scale={"domain": rows["level"].to_list()}, axis=ticks)
    x["title"] = style.lines(first["x_label"], 42)
    upright: Spec = {"title": style.lines(first["y_label"])}
    if is_long:
        title = style.lines(f"{first['y_label']}, square-root scale")
        upright = {"title": title, "scale": {"type": "sqrt"}}
    y = _number("estimate", **upright)
    interval = {"y": _number("lower_95", **upright), "y2": {"field": "upper_95"}}
    if is_check or first["level"] is not None:
        layers = [
            _layer(_blue("rule", opacity=0.6, strokeWidth=2), x=x, **interval),
            _layer(_blue("circle", size=24, opacity=1), x=x, y=y, tooltip=_TIP),
        ]
    else:
        layers = [
            _layer(_blue("area", opacity=0.2), x=x, **interval),
            _layer(_blue("line"), x=x, y=y),
        ]
    if is_check:
        layers.append(_layer(_CROSSES, x=x, y=_number("observed", title=upright["title"])))
    table = rows.drop("title", "x_label", "y_label")
    return _chart(table, layers, first["title"], 880 if is_long else 270, 180)


def _grouped(rows: pl.DataFrame) -> Spec:
    """A curve for each group, or a map if there are more groups than colours."""
    first, groups = rows.row(0, named=True), rows["level"].unique(maintain_order=True).to_list()
    table = rows.drop("title", "x_label", "y_label").head(_MOST_ROWS)
    if len(groups) > len(style.COLOURS):
        axis = {"format": ".3~r", "labelOverlap": True, "labelAngle": 0}
        shading = {"scale": {"scheme": "viridis"}, "legend": {"orient": "right"}}
        cells = _layer(
            {"type": "rect"},
            x={"field": "x", "type": "ordinal", "title": first["x_label"], "axis": axis},
            y=_name("level", title=None, scale={"domain": groups[::-1]}),
            color=_number("estimate", title=style.lines(first["y_label"], 16), **shading),
            tooltip=[_number("x"), _name("level"), *_TIP],
        )
        return _chart(table, [cells], first["title"], 300, 220)
    ticks = {"format": "d", "tickMinStep": 1} if first["x_label"].lower() == "year" else {}
    x = _number("x", title=first["x_label"], scale={"zero": False, "nice": False}, axis=ticks)
    palette = {"domain": groups, "range": list(style.COLOURS)}
    colour = _name("level", title=None, scale=palette, legend={"columns": 3, "symbolOpacity": 1})
    low, y = (
        _number(name, title=style.lines(first["y_label"])) for name in ("lower_95", "estimate")
    )
    layers = [
        _layer(
            {"type": "area", "opacity": 0.15}, x=x, y=low, y2={"field": "upper_95"}, color=colour
        ),
        _layer({"type": "line"}, x=x, y=y, color=colour, tooltip=[_name("level"), *_TIP]),
    ]
    return _chart(table, layers, first["title"], 300, 220)


def _chart(
    table: pl.DataFrame, layers: list[Spec], title: str, width: int, height: int | Spec
) -> Spec:
    return {"data": data(table), "layer": layers, "title": title, "width": width, "height": height}


def _layer(mark: Spec, **encoding: Any) -> Spec:
    return {"mark": mark, "encoding": encoding}


def _blue(shape: str, **look: float) -> Spec:
    return {"type": shape, "color": style.BLUE, **look}


def _number(column: str, **settings: Any) -> Spec:
    return {"field": column, "type": "quantitative", **settings}


def _name(column: str, **settings: Any) -> Spec:
    return {"field": column, "type": "nominal", **settings}
