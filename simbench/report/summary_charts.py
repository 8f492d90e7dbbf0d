"""Charts of a run's summaries: the comparison, the spread, the grid, and the cost."""

from collections.abc import Iterator, Sequence
from typing import Any

import altair as alt
import polars as pl

from simbench.report import chart_parts, style
from simbench.report.measures import Measure
from simbench.report.run_view import RunView
from simbench.report.style import Figure, data, figure
from simbench.report.verdict_tables import standings_in_words
from simbench.scoring.standings import WORSE

MOST_CELLS = 150
_MOST_MAPS = 12
_PANEL, _NARROW_PANEL = 185, 160
_OF_ONE_REPLICATE = {
    "Median error (%)": "Error (%)",
    "Median absolute error (%)": "Absolute error (%)",
}
_TIP: list[Any] = [
    "cell:N",
    "estimator:N",
    "value:Q",
    alt.Tooltip("mcse:Q", title="Monte Carlo error"),
    "n:Q",
]


def comparison(run: RunView, quantity: str) -> Figure:
    panels: list[Any] = []
    is_judged = quantity == run.judge.quantity and len(run.by_merit) > 1
    standings = run.pairings.select("cell", "estimator", standing=run.standings)
    shown = run.measures(quantity)
    if is_judged:
        shown.sort(key=lambda measure: measure != run.judged_measure)
    for measure in shown:
        table = _measured(run, quantity, measure).select(
            "cell", "estimator", "value", "mcse", "n", low="mc_lower", high="mc_upper"
        )
        if has_marks := is_judged and measure == run.judged_measure:
            table = table.join(standings, ["cell", "estimator"], maintain_order="left")
        if len(table):
            width = _PANEL if len(shown) < 5 else _NARROW_PANEL
            panels.append(
                _dots(run, table, measure, [("low", "high", 1.5)], first=not panels, width=width)
            )
        if has_marks:
            panels += _beside_rows(run, run.standings.replace(WORSE, None), "black", 26)
    counts = (
        pl.when(pl.col(status) > 0).then(pl.format(f"{{}} {status}", status))
        for status in ("failed", "unconverged", "skipped")
    )
    troubled = run.pairings.select(pl.concat_str(counts, separator=", ", ignore_nulls=True))
    for texts in (_short_counts(run, quantity), troubled.to_series()):
        panels += _beside_rows(run, texts, style.ORANGE, 70)
    subtitle = f"Over {run.replicates}, with 95% Monte Carlo intervals."
    if is_judged:
        subtitle += (
            " In the first panel, a hollow mark is worse than some rival by more than noise."
        )
    if run.fits["replicate"].n_unique() == 1:
        subtitle = "One replicate: no Monte Carlo errors, so any difference may be noise."
    title = alt.Title(run.quantity_title(quantity), subtitle=subtitle)
    caption = "Dashed lines are the ideal." + (f" {standings_in_words(run)}" if is_judged else "")
    if run.only_to_reproduce:
        caption += f" Kept only to reproduce a paper: {', '.join(run.only_to_reproduce)}."
    if len(run.cells) > MOST_CELLS:
        caption += f" The first {MOST_CELLS} of {len(run.cells):,} cells are shown."
    return figure(
        "comparison", "Comparison", caption, chart_parts.concat(*panels, spacing=14, title=title)
    )


def _beside_rows(run: RunView, texts: pl.Series, colour: str, width: int) -> Iterator[Any]:
    """A panel of words, one for each pairing, if there are any."""
    table = run.pairings.select("cell", "estimator", text=texts)
    table = table.filter(pl.col("text") != "", pl.col("cell").is_in(run.cells[:MOST_CELLS]))
    if len(table):
        text = alt.Chart(data(run.titled(table)), width=width).mark_text(
            align="left", color=colour, fontSize=11 if len(run.cells) <= 12 else 9
        )
        yield text.encode(alt.XValue(2), text="text:N", **_rows(run, first=False)).properties(
            height=_height(run), view={"stroke": None}
        )


def _short_counts(run: RunView, quantity: str) -> pl.Series:
    """For each pairing whose figures rest on fewer than all the replicates, how many."""
    tables = [run.measured(quantity, measure) for measure in run.measures(quantity)]
    texts: list[str | None] = []
    for row in range(len(run.pairings)):
        counts = sorted({table["n"][row] for table in tables} - {None})
        is_short = any(table["is_short"][row] for table in tables)
        span = " to ".join(f"{n:,}" for n in sorted({*counts[:1], *counts[-1:]}))
        texts.append(f"n = {span}" if is_short else None)
    return pl.Series(texts, dtype=pl.String)


def distribution(run: RunView, quantity: str) -> Figure:
    panels: list[Any] = []
    for measure in [*run.accuracy(quantity)[:2], *run.coverages(quantity)[:1]]:
        table = _measured(run, quantity, measure)
        measure = measure._replace(words=_OF_ONE_REPLICATE.get(measure.words, measure.words))
        if len(table):
            table = table.select("cell", "estimator", "q025", "q25", "q75", "q975", value="q50")
            bars = [("q025", "q975", 1.0), ("q25", "q75", 3.5)]
            panels.append(_dots(run, table, measure, bars, first=not panels))
    return figure(
        "distribution",
        "Distribution over replicates",
        "The median over replicates, with the central 50% (thick) and 95% (thin): what a single "
        "survey might give. The layout follows figure 4 of Staton et al. (2022).",
        chart_parts.concat(*panels, spacing=14, title=run.quantity_title(quantity)),
    )


def heat_maps(run: RunView, quantity: str) -> Iterator[Figure]:
    """The first grid parameter runs across, and the second, or else the named cells, down."""
    places = run.study.get("grid", {})
    keys = list(next(iter(places.values()))["point"]) if places else []
    if not keys:
        return
    keys.sort(key=lambda key: -len({place["point"][key] for place in places.values()}))
    rows = []
    for cell, place in places.items():
        rest = [f"{key}={place['point'][key]}" for key in keys[2:]]
        down = place["point"][keys[1]] if keys[1:] else place["cell"]
        panel = ", ".join(filter(None, [place["cell"], *rest])) if keys[1:] else ""
        rows.append({"cell": cell, "across": place["point"][keys[0]], "down": down, "panel": panel})
    layout = pl.DataFrame(rows)
    panels = layout["panel"].unique(maintain_order=True).to_list()[:_MOST_MAPS]
    layout = layout.filter(pl.col("panel").is_in(panels)).head(_MOST_MAPS * MOST_CELLS)
    across, down = (
        layout[name].unique(maintain_order=True).to_list() for name in ("across", "down")
    )
    for measure in [*run.complete_accuracy(quantity)[:1], *run.coverages(quantity)]:
        table = layout.join(run.measured(quantity, measure).drop_nulls("value"), "cell")
        table = table.filter(pl.col("value").is_finite())
        if not len(table):
            continue
        ideal = measure.ideal or 0
        reach = max(
            float((table["value"] - ideal).abs().quantile(0.95) or 0), 0.1 if ideal else 1e-9
        )
        shades = alt.Scale(
            domain=[ideal - reach, ideal, ideal + reach],
            range=["#E69F00", "#f7f7f7", "#56B4E9"],
            interpolate="rgb",
            clamp=True,
        )
        base = alt.Chart(width=alt.Step(44), height=alt.Step(22)).encode(
            alt.X("across:N", title=keys[0]).scale(domain=across).axis(labelAngle=0, labelLimit=42),
            alt.Y("down:N", title=keys[1] if keys[1:] else None).scale(domain=down),
            tooltip=_TIP,
        )
        numbers = alt.Text("value:Q", format={1: ".0f", None: ".2g"}.get(measure.decimals, ".2f"))
        chart = chart_parts.layer(
            base.mark_rect().encode(color=alt.Color("value:Q", scale=shades, legend=None)),
            base.mark_text(fontSize=11).encode(text=numbers),
            data=data(table.select(*layout.columns, "estimator", "value", "mcse", "n")),
        ).facet(
            column=alt.Column("estimator:N", title=None, sort=run.estimators),
            row=alt.Row("panel:N", title=None, sort=panels).header(labelAngle=0, labelAlign="left"),
            title=alt.Title(measure.words, subtitle=run.quantity_title(quantity)),
        )
        caption = f"Orange is below {ideal:g}, and blue above."
        if len(layout) < len(places):
            caption += f" The first {len(layout)} cells are shown."
        yield figure(f"grid_{measure.metric}", f"The grid: {measure.header}", caption, chart)


def cost(run: RunView, quantity: str) -> Iterator[Figure]:
    measure = run.complete_accuracy(quantity)[1]
    table = _measured(run, quantity, measure).join(run.pairings, ["cell", "estimator"])
    table = table.filter(pl.col("seconds") > 0).select(
        "cell", "estimator", "value", "mcse", "n", "seconds"
    )
    table, left_out = chart_parts.without_wild(table, "value")
    if len(table):
        scale = chart_parts.scale_for(table["value"])
        axis = chart_parts.axis_for(scale, table["value"], measure.words, 40)
        chart = alt.Chart(
            data(run.titled(table)), width=460, height=260, title=run.quantity_title(quantity)
        )
        chart = chart.mark_point(size=60, filled=True).encode(
            alt.X("seconds:Q", title="Median time a fit (CPU seconds), log scale").scale(
                type="log", padding=15
            ),
            alt.Y("value:Q", scale=scale).axis(**axis),
            tooltip=[*_TIP, "seconds:Q"],
            **chart_parts.by_estimator(run.estimators),
        )
        caption = (
            "One point for each cell. Lower left is better. Times include simulating and scoring."
        )
        yield figure("cost", "Cost against accuracy", caption + left_out, chart)


def _measured(run: RunView, quantity: str, measure: Measure) -> pl.DataFrame:
    table = run.measured(quantity, measure).drop_nulls("value")
    return table.filter(pl.col("cell").is_in(run.cells[:MOST_CELLS]))


def _height(run: RunView) -> int:
    step = 15 if len(run.cells) <= 12 else 9
    return len(run.cells[:MOST_CELLS]) * (step * len(run.estimators) + step)


def _rows(run: RunView, *, first: bool) -> dict[str, Any]:
    axis = alt.Axis(
        labels=first,
        ticks=False,
        grid=True,
        tickBand="extent",
        gridColor="#cccccc",
        labelLimit=380,
        labelPadding=6,
    )
    cells = alt.Scale(
        domain=[*run.cell_titles.values()][:MOST_CELLS], paddingInner=0, paddingOuter=0
    )
    return {
        "y": alt.Y("cell:N", title=None, axis=axis, scale=cells),
        "yOffset": alt.YOffset("estimator:N").scale(domain=run.estimators, paddingOuter=0.5),
    }


def _scale(table: pl.DataFrame, ends: Sequence[str]) -> alt.Scale:
    """A bar that is out of all proportion runs off the edge."""
    scale = chart_parts.scale_for(table["value"])
    drawn = pl.concat(table.select("value", *ends).cast(pl.Float64)).drop_nulls().drop_nans()
    shown = drawn.filter(drawn.abs() <= chart_parts.reach(drawn) / 30)
    if len(shown) < len(drawn):
        shown = pl.concat([shown, table["value"]])
        scale.domain = [shown.min(), shown.max()]
    return scale


def _dots(
    run: RunView,
    table: pl.DataFrame,
    measure: Measure,
    bars: Sequence[tuple[str, str, float]],
    *,
    first: bool,
    width: int = _PANEL,
) -> Any:
    """Estimators by cell: a point at `value`, and bars given as (low, high, thickness)."""
    looks, table = chart_parts.by_estimator(run.estimators), run.titled(table)
    is_wild = ~pl.col("value").is_finite() | (
        pl.col("value").abs() > chart_parts.reach(table["value"])
    )
    wild, table = table.filter(is_wild), table.filter(~is_wild)
    scale = alt.Scale(zero=False, padding=8)
    if not measure.is_share:
        scale = _scale(table, [end for bar in bars for end in bar[:2]])
    labels = chart_parts.axis_for(scale, table["value"], measure.words)
    axis = alt.Axis(orient="top", tickCount=4, labelOverlap=True, labelSeparation=4, **labels)
    base = alt.Chart(data(table)).encode(color=looks["color"], **_rows(run, first=first))
    layers = [
        base.mark_rule(strokeWidth=thickness, clip=True).encode(
            alt.X(f"{low}:Q", axis=axis, scale=scale), x2=f"{high}:Q"
        )
        for low, high, thickness in bars
    ]
    x = alt.X("value:Q", axis=axis, scale=scale)
    size = 50 if len(run.cells) <= 12 else 30
    points = base.encode(x, shape=looks["shape"], tooltip=_TIP if "mcse" in table else _TIP[:3])
    layers.append(points.mark_point(size=size * 1.6, filled=True, opacity=1))
    if "standing" in table and WORSE in table["standing"]:
        hole = points.mark_point(size=size * 0.6, filled=True, opacity=1).encode(
            alt.ColorValue("white")
        )
        layers.append(hole.transform_filter(f"datum.standing == '{WORSE}'"))
    if len(wild):
        words = wild.select(
            "cell", "estimator", text=pl.Series([f"off scale: {v:.2g}" for v in wild["value"]])
        )
        label = alt.Chart(data(words)).mark_text(align="right", fontSize=10, dx=-3)
        rows = _rows(run, first=first)
        layers.append(
            label.encode(alt.XValue("width"), text="text:N", color=looks["color"], **rows)
        )
    if measure.ideal is not None:
        layers.insert(0, chart_parts.reference_line("x", measure.ideal))
    return chart_parts.layer(
        *layers,
        width=width if max(map(len, run.cell_titles.values())) > 20 else width + 40,
        height=_height(run),
    )
