"""Charts of one fit: coefficients, curves, values by row, and model checks."""

from collections.abc import Iterator
from typing import Any

import altair as alt
import polars as pl

from simbench.field.fitting import FitTables
from simbench.report import style
from simbench.report.style import Figure, data, figure

_MOST_UNITS = 60
_MOST_ROWS = 2000
_ENDS = ["lower_95", "upper_95", "lower_50", "upper_50"]
_TIP = ["estimate:Q", "lower_95:Q", "upper_95:Q"]


def fit_figures(fit: FitTables) -> Iterator[Figure]:
    words = fit.manifest["fit"]["quantities"]
    named, by_row = [], []
    for (key,), own in fit.estimates.drop_nulls("unit").group_by("quantity", maintain_order=True):
        quantity = str(key)
        if quantity in fit.by_row:
            by_row.append(_by_row(own, quantity, style.in_words(quantity, words), fit.flags["row"]))
        elif own["lower_95"].null_count() < len(own):
            named.append(_forest(own.head(_MOST_UNITS), quantity, style.in_words(quantity, words)))
    curves, checks = list[Any](), list[Any]()
    for _, own in fit.curves.group_by("title", maintain_order=True):
        (curves if own["observed"].null_count() == len(own) else checks).append(_curve(own))
    for name, heading, caption, charts, columns in (
        ("coefficients", "Coefficients", "With 50% (thick) and 95% (thin) intervals.", named, 2),
        ("curves", "Fitted curves", "With 95% intervals.", curves, 3),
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
            yield figure(name, heading, caption, style.concat(*charts, columns=columns, spacing=28))


def _forest(own: pl.DataFrame, quantity: str, words: str) -> Any:
    y = alt.Y("unit:N", title=None).scale(domain=own["unit"].to_list()).axis(labelLimit=220)
    base = alt.Chart(data(own.select("unit", "estimate", *_ENDS))).encode(y)
    axis = alt.Axis(title=style.lines(words, 48), tickCount=5, labelSeparation=6)
    layers = [
        base.mark_rule(color=style.BLUE, strokeWidth=width).encode(
            alt.X(f"lower_{n}:Q", axis=axis), x2=f"upper_{n}:Q"
        )
        for n, width in ((95, 1), (50, 3.5))
        if own[f"lower_{n}"].is_finite().any()
    ]
    points = base.mark_circle(color=style.BLUE, size=70, opacity=1)
    layers.append(points.encode(alt.X("estimate:Q", axis=axis), tooltip=["unit:N", *_TIP]))
    return style.layer(
        style.reference_line("x", 0), *layers, width=300, height=alt.Step(22), title=quantity
    )


def _by_row(own: pl.DataFrame, quantity: str, words: str, flagged: pl.Series) -> Any:
    row = pl.col("unit").cast(pl.Float64, strict=False)
    table = own.select(
        "estimate", *_ENDS[:2], row=row, flagged=row.is_in(flagged.cast(pl.Float64).to_list())
    )
    title = quantity + f": the first {_MOST_ROWS:,} rows" * (len(table) > _MOST_ROWS)
    x = (
        alt.X("row:Q", title="Row of the data")
        .scale(nice=False, padding=6, zero=False)
        .axis(grid=False, tickMinStep=1)
    )
    axis = alt.Axis(title=style.lines(words), tickCount=4)
    base, y = alt.Chart(data(table.head(_MOST_ROWS))).encode(x), alt.Y("estimate:Q", axis=axis)
    table = table.head(_MOST_ROWS)
    marks = [_crosses(base.transform_filter("datum.flagged")).encode(y)] * table["flagged"].any()
    if table["lower_95"].is_finite().any():
        bars = base.mark_rule(color=style.BLUE, opacity=0.45)
        marks.insert(0, bars.encode(alt.Y("lower_95:Q", axis=axis), y2="upper_95:Q"))
    return style.layer(
        base.mark_circle(color=style.BLUE, size=14, opacity=1).encode(y, tooltip=["row:Q", *_TIP]),
        *marks,
        width=880,
        height=160,
        title=title,
    )


def _curve(own: pl.DataFrame) -> Any:
    own = own.head(_MOST_ROWS)
    first, is_check = own.row(0, named=True), own["observed"].null_count() < len(own)
    is_long = is_check and len(own) > 30
    x: Any = alt.X("x:Q").scale(zero=False, nice=False, padding=8 * is_check).axis(tickCount=6)
    if first["level"] is not None:
        x = (
            alt.X("level:N")
            .scale(domain=own["level"].to_list())
            .axis(labelAngle=0, labelOverlap=True)
        )
    base = alt.Chart(data(own.drop("title", "x_label", "y_label"))).encode(
        x.title(style.lines(first["x_label"], 42))
    )
    y, low = (
        alt.Y(f"{name}:Q", title=style.lines(first["y_label"])) for name in ("estimate", "lower_95")
    )
    if is_long:
        y, low = y.scale(type="sqrt"), low.scale(type="sqrt")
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
        layers.append(
            _crosses(base).encode(alt.Y("observed:Q", title=style.lines(first["y_label"])))
        )
    return style.layer(*layers, width=880 if is_long else 270, height=180, title=first["title"])


def _crosses(chart: Any) -> Any:
    return chart.mark_point(shape="cross", color=style.ORANGE, size=45, filled=True, opacity=1)
