"""What a study found, in two or three sentences."""

from collections.abc import Callable

import polars as pl

from simbench.report import measures, words
from simbench.report.measures import Measure
from simbench.report.run_view import RunView, Z

_LITTLE_BIAS = 5.0  # percent
_COVERAGE_SLACK = 0.05


def run_conclusion(run: RunView) -> list[str]:
    """About the first headline quantity, and the estimator that most often has the least error."""
    if not run.quantities:
        return ["No estimate could be scored, so this study has no conclusion."]
    quantity = run.quantities[0]
    name = words.without_unit(words.meaning(quantity, run.study.get("quantities", {})))[0]
    subject = f"{name} ({quantity})" if name else quantity
    if not run.accuracy(quantity):
        return _tests(run, quantity, subject)
    bias, error = run.complete_accuracy(quantity)[:2]
    errors = _values(run, quantity, error)
    if not (rivals := errors.filter(~pl.col("estimator").is_in(run.only_to_reproduce))).is_empty():
        errors, is_all = rivals, len(rivals) == len(errors)
    else:
        is_all = True
    if errors.is_empty():
        return [f"No estimator gave a finite estimate of {subject}."]
    winners = errors.filter(pl.col("value") == pl.min("value").over("cell"))
    wins = winners.group_by("estimator", maintain_order=True).len()
    best, times = wins.sort("len", descending=True, maintain_order=True).row(0)
    show = words.percent if "%" in error.header else words.number
    typical = _span(errors.filter(estimator=best)["value"], show)
    if errors["estimator"].n_unique() == 1:
        first = f"For {subject}, {best} was typically off by {typical}."
    else:
        cells = errors["cell"].n_unique()
        where = f" in {times} of the {cells} settings" if cells > 1 else ""
        among = "" if is_all else " of the estimators meant for use"
        first = (
            f"For {subject}, {best} had the least error{among}{where}, and was typically off by "
            f"{typical}."
        )
    sentences = [first, _bias(run, quantity, bias, best), _coverage(run, quantity, best)]
    return [sentence for sentence in sentences if sentence]


def _bias(run: RunView, quantity: str, measure: Measure, estimator: str) -> str:
    rows = _values(run, quantity, measure).filter(estimator=estimator)
    if rows.is_empty():
        return ""
    worst = rows.sort(pl.col("value").abs()).row(-1, named=True)
    size, is_percent = abs(worst["value"]), "%" in measure.header
    amount = words.percent(size) if is_percent else words.number(size)
    if is_percent and size < _LITTLE_BIAS:
        return f"Its bias was {'at most ' if len(rows) > 1 else ''}{amount}, which is small."
    said = f"{amount} too {'high' if worst['value'] > 0 else 'low'}"
    if worst["mcse"] is None or not size > Z * worst["mcse"]:
        said += ", which may be chance"
    if len(rows) == 1:
        return f"It ran {said}."
    return f'At worst, in "{run.cell_words(worst["cell"])}", it ran {said}.'


def _coverage(run: RunView, quantity: str, estimator: str) -> str:
    rows = _values(run, quantity, measures.coverage("95")).filter(estimator=estimator)
    if rows.is_empty():
        return ""
    margin = Z * pl.col("mcse").fill_null(1)
    short = len(rows.filter(pl.col("value") + margin < 0.95 - _COVERAGE_SLACK))
    verdict = ""
    if short:
        where = f" in {words.counted(short, 'setting')}" if short < len(rows) else ""
        verdict = f", so they are too narrow{where}"
    share = _span(rows["value"], lambda value: f"{value:.0%}")
    return f"Its 95% intervals held the truth {share} of the time{verdict}."


def _tests(run: RunView, quantity: str, subject: str) -> list[str]:
    """With no truth there is no error, only how often a test rejects, or a mean."""
    for measure in run.measures(quantity):
        if not (rows := _values(run, quantity, measure)).is_empty():
            what = measure.words.removesuffix(" (share)")
            return [
                f"No true value is known for {subject}, so no estimator is ranked.",
                f"Its {what[0].lower()}{what[1:]} was {_span(rows['value'], words.number)}.",
            ]
    return [f"No estimator gave a finite estimate of {subject}."]


def _values(run: RunView, quantity: str, measure: Measure) -> pl.DataFrame:
    return run.measured(quantity, measure).filter(pl.col("value").is_finite())


def _span(values: pl.Series, show: Callable[[float], str]) -> str:
    ordered = values.sort()
    return " to ".join(dict.fromkeys([show(ordered[0]), show(ordered[-1])]))
