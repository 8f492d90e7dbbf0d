"""What went wrong in a run, and what its tables leave out, in sentences."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import polars as pl

from simbench.inference.diagnostics import MAX_PARETO_K
from simbench.inference.engines.names import RECOMPILED
from simbench.report.run_view import RunView

_MOST_REASONS = 5
_MOST_NAMES = 8
_LONGEST_REASON = 1000
_LONGEST_WARNING = 300


def troubles(run: RunView) -> Iterator[str]:
    yield from run.study.get("warnings", ())
    yield from fit_troubles(run.fits)
    if unreliable := (run.fits["pareto_k"] > MAX_PARETO_K).sum():
        yield f"ELPD is unreliable: Pareto k is above {MAX_PARETO_K} in {unreliable} of the fits."
    if (goal := run.study.get("precision")) and goal["unmet"]:
        cells = _short_list(goal["unmet"])
        yield f"The Monte Carlo error is still above {goal['mcse']:g} in {cells}. Raise max."
    metrics = set(run.summary["metric"])
    if run.study.get("alpha") and not any(name.startswith("rejection_") for name in metrics):
        yield "alpha is set, but no estimator gives a p_value, so there are no rejection rates."
    for level in run.study.get("levels", ()):
        if f"coverage_{level:g}" not in metrics:
            yield f"No estimator gives {level:g}% intervals for a quantity that has a truth."
    for name in run.study.get("metrics", {}).keys() - metrics:
        yield f'The metric "{name}" has no value: no estimates have all the columns that it takes.'


def fit_troubles(fits: pl.DataFrame) -> Iterator[str]:
    for status in ("failed", "skipped"):
        rows = fits.filter(status=status).select("estimator", "message").fill_null("").rows()
        reasons = _tally((label, text.strip().rpartition("\n")[2]) for label, text in rows)
        for label, reason, times in reasons:
            yield f"{times} {status} for {label}: {reason[:_LONGEST_REASON]}"
        if rows:
            yield f"{len(rows)} {status} in all; fits.parquet has each one's message."
    if len(unconverged := fits.filter(status="unconverged")):
        counts = (f"{n} for {label}" for label, n in Counter(unconverged["estimator"]).items())
        listed = _short_list(counts)
        yield f"{len(unconverged)} of the fits did not converge ({listed}). All are scored."
    flagged = fits.filter("flagged").select("estimator", "message").fill_null("").rows()
    warnings = _tally(
        (label, warning)
        for label, text in flagged
        for warning in dict.fromkeys(re.split(r"(?:^| )Warning: ", text)[1:])
    )
    for label, warning, times in warnings:
        rest = "..." if len(warning) > _LONGEST_WARNING else ""
        yield f"{times} warned for {label}: {warning[:_LONGEST_WARNING]}{rest}"
    if flagged:
        yield f"{len(flagged)} of the fits gave a warning; fits.parquet has each one's message."
    recompiled = fits.filter(pl.col("message").str.contains(RECOMPILED, literal=True))
    for (label,), rows_of in recompiled.group_by("estimator", maintain_order=True):
        note = re.search(f"{RECOMPILED}.*?(?:\\.(?= [A-Z])|$)", rows_of["message"][0])
        seconds = rows_of["seconds"].to_numpy().mean()
        yield f"{label}: {note[0] if note else RECOMPILED} A fit took {seconds:.2g} s on average."


def omissions(run: RunView) -> Iterator[str]:
    """The quantities that are not in the tables shown, and the run's own notes."""
    if others := [name for name in run.scored if name not in run.quantities]:
        yield f"Also scored, in summary.parquet: {_short_list(others)}."
    alike: dict[tuple[str, ...], list[str]] = {}
    for label, names in run.unscored.items():
        alike.setdefault(tuple(names), []).append(label)
    for quantities, labels in list(alike.items())[:_MOST_NAMES]:
        yield f"No true value matches {_short_list(quantities)}, from {_short_list(labels)}."
    yield from run.study.get("notes", ())


def _tally(texts: Iterable[tuple[str, str]]) -> list[tuple[str, str, int]]:
    """The commonest reasons, and each estimator's. Those that differ only in numbers are one."""
    counts, examples = Counter[tuple[str, str]](), dict[tuple[str, str], str]()
    for (label, text), times in Counter(texts).items():
        kind = label, re.sub(r"[\d.]+", "", text)[:80]
        counts[kind] += times
        examples.setdefault(kind, text)
    shown, labels = list[tuple[str, str, int]](), set[str]()
    for kind, times in counts.most_common():
        if len(shown) < _MOST_REASONS or (kind[0] not in labels and len(labels) < 20):
            labels.add(kind[0])
            shown.append((kind[0], examples[kind], times))
    return shown


def _short_list(names: Iterable[str]) -> str:
    every = list(names)
    more = f" and {len(every) - _MOST_NAMES} more" if len(every) > _MOST_NAMES else ""
    return ", ".join(every[:_MOST_NAMES]) + more
