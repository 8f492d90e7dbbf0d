"""Charts of one fit: coefficients, curves, values by row, and model checks."""

from collections.abc import Iterator
from typing import Any

import altair as alt
import polars as pl

from simbench.field.tables import FitTables
from simbench.report import style
from simbench.report.style import Figure, data, figure

_MOST_UNITS = 60
_MOST_ROWS = 2000
_ENDS = ["lower_95", "upper_95", "lower_50", "upper_50"]
_TIP = ["estimate:Q", "lower_95:Q", "upper_95:Q"]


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
    curves, grouped, checks = list[Any](), list[Any](), list[Any]()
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
            whole = style.concat(*charts, columns=columns, spacing=28)
            whole.resolve = {"scale": {"color": "independent"}}
            yield figure(name, heading, caption, whole)


def _forest(rows: pl.DataFrame, quantity: str, words: str) -> Any:
    y = alt.Y("unit:N", title=None).scale(domain=rows["unit"].to_list()).axis(labelLimit=220)
    base = alt.Chart(data(rows.select("unit", "estimate", *_ENDS))).encode(y)
    axis = alt.Axis(title=style.lines(words, 48), tickCount=5, labelSeparation=6)
    layers = [
        base.mark_rule(color=style.BLUE, strokeWidth=width).encode(
            alt.X(f"lower_{n}:Q", axis=axis), x2=f"upper_{n}:Q"
        )
        for n, width in ((95, 1), (50, 3.5))
        if rows[f"lower_{n}"].is_finite().any()
    ]
    points = base.mark_circle(color=style.BLUE, size=70, opacity=1)
    layers.append(points.encode(alt.X("estimate:Q", axis=axis), tooltip=["unit:N", *_TIP]))
    return style.layer(
        style.reference_line("x", 0), *layers, width=300, height=alt.Step(22), title=quantity
    )


def _by_row(estimates: pl.DataFrame, quantity: str, words: str, flagged: pl.Series) -> Any:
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
    x: Any = (
        alt.X("row:Q", title="Row of the data")
        .scale(nice=False, padding=6, zero=False)
        .axis(grid=False, tickMinStep=1)
    )
    tip = ["row:Q", *_TIP]
    if "label" in table and table["label"].drop_nulls().n_unique() == len(table):
        step = -(-len(table) // _MOST_UNITS)
        axis = alt.Axis(
            values=table["label"].gather_every(step).to_list(), labelAngle=-60, labelLimit=110
        )
        x, tip = (
            alt.X("label:N", title=None, sort=None, axis=axis).scale(
                domain=table["label"].to_list()
            ),
            ["label:N", *tip],
        )
    axis = alt.Axis(title=style.lines(words), tickCount=4)
    base, y = alt.Chart(data(table)).encode(x), alt.Y("estimate:Q", axis=axis)
    marks = (
        [_crosses(base.transform_filter("datum.flagged")).encode(y)]
        if table["flagged"].any()
        else []
    )
    if table["lower_95"].is_finite().any():
        bars = base.mark_rule(color=style.BLUE, opacity=0.45)
        marks.insert(0, bars.encode(alt.Y("lower_95:Q", axis=axis), y2="upper_95:Q"))
    return style.layer(
        base.mark_circle(color=style.BLUE, size=14, opacity=1).encode(y, tooltip=tip),
        *marks,
        width=880,
        height=160,
        title=title,
    )


def _curve(rows: pl.DataFrame) -> Any:
    rows = rows.head(_MOST_ROWS)
    first, is_check = rows.row(0, named=True), rows["observed"].null_count() < len(rows)
    is_long = is_check and len(rows) > 30
    x: Any = (
        alt.X("x:Q").scale(zero=False, nice=False, padding=8 if is_check else 0).axis(tickCount=6)
    )
    if first["x_label"].lower().startswith("year"):
        x = x.axis(format="d", tickMinStep=1, tickCount=6)
    if first["level"] is not None:
        x = (
            alt.X("level:N")
            .scale(domain=rows["level"].to_list())
            .axis(labelAngle=0, labelOverlap=True)
        )
    base = alt.Chart(data(rows.drop("title", "x_label", "y_label"))).encode(
        x.title(style.lines(first["x_label"], 42))
    )
    title = style.lines(first["y_label"])
    y, low = (alt.Y(f"{name}:Q", title=title) for name in ("estimate", "lower_95"))
    if is_long:
        title = style.lines(f"{first['y_label']}, square-root scale")
        y, low = (each.scale(type="sqrt").title(title) for each in (y, low))
    if is_check or first["level"] is not None:
        layers = [
            base.mark_rule(color=style.BLUE, opacity=0.6, strokeWidth=2).encode(
                low, y2="upper_95:Q"
            ),
            base.mark_circle(color=style.BLUE, size=24, opacity=1).encode(y, tooltip=_TIP),
        ]
    else:
        layers = [
            base.mark_area(color=style.BLUE, opacity=0.2).encode(low, y2="upper_95:Q"),
            base.mark_line(color=style.BLUE).encode(y),
        ]
    if is_check:
        layers.append(_crosses(base).encode(alt.Y("observed:Q", title=title)))
    return style.layer(*layers, width=880 if is_long else 270, height=180, title=first["title"])


def _grouped(rows: pl.DataFrame) -> Any:
    """A curve for each group, or a map if there are more groups than colours."""
    first, groups = rows.row(0, named=True), rows["level"].unique(maintain_order=True).to_list()
    base = alt.Chart(data(rows.drop("title", "x_label", "y_label").head(_MOST_ROWS)))
    words, size = style.lines(first["y_label"]), {"width": 300, "height": 220}
    if len(groups) > len(style.COLOURS):
        return (
            base.mark_rect()
            .encode(
                alt.X("x:O", title=first["x_label"]).axis(
                    format=".3~r", labelOverlap=True, labelAngle=0
                ),
                alt.Y("level:N", title=None).scale(domain=groups[::-1]),
                alt.Color("estimate:Q", title=style.lines(first["y_label"], 16))
                .scale(scheme="viridis")
                .legend(orient="right"),
                tooltip=["x:Q", "level:N", *_TIP],
            )
            .properties(title=first["title"], **size)
        )
    ticks: Any = {"format": "d", "tickMinStep": 1} if first["x_label"].lower() == "year" else {}
    base = base.encode(
        alt.X("x:Q", title=first["x_label"]).scale(zero=False, nice=False).axis(**ticks),
        alt.Color("level:N", title=None)
        .scale(domain=groups, range=list(style.COLOURS))
        .legend(columns=3, symbolOpacity=1),
    )
    return style.layer(
        base.mark_area(opacity=0.15).encode(alt.Y("lower_95:Q", title=words), y2="upper_95:Q"),
        base.mark_line().encode(alt.Y("estimate:Q", title=words), tooltip=["level:N", *_TIP]),
        title=first["title"],
        **size,
    )


def _crosses(chart: Any) -> Any:
    return chart.mark_point(shape="cross", color=style.ORANGE, size=45, filled=True, opacity=1)
