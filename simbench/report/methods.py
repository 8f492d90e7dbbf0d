"""What was really run, under the headings of ADEMP (Morris, White and Crowther 2019).

It covers those of the reporting items of Williams et al. (2024) that a program can know. Names from
a study are between backticks.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from simbench.report import words
from simbench.report.page import versions_text
from simbench.report.plugin_settings import PluginSettings, Setting
from simbench.report.reservations import rule_in_words
from simbench.report.run_summary import explanations
from simbench.report.run_view import RunView
from simbench.report.troubles import omissions
from simbench.report.where import span
from simbench.scoring.names import MEDIANS, PERCENTS
from simbench.scoring.uncertainty import Z

_ENGINES = {
    "mle": "maximum likelihood",
    "gibbs": "Gibbs sampling",
    "nuts": "the No-U-Turn sampler",
    "smc": "sequential Monte Carlo",
}
_NOT_ENGINES = ("r", "command")
_ERRORS = (
    "Each measure was worked out within a replicate, over the quantity's units, and then averaged "
    "over replicates, unless it is called a median over them. Its Monte Carlo standard error takes "
    "the replicate as the unit (Morris, White and Crowther 2019)."
)


def methods(run: RunView) -> dict[str, list[str]]:
    """Paragraphs by heading."""
    estimators = [_estimator(run, label) for label in run.estimators]
    sections: dict[str, list[Iterable[str]]] = {
        "Aims": [_aims(run)],
        "Data-generating mechanisms": [_scenario(run), _cells(run), _replicates(run)],
        "Estimands": [_estimands(run)],
        "Methods": [*estimators, _failures(run)],
        "Performance measures": [_measures(run), _verdict(run), omissions(run)],
        "Software and reproducibility": [_software(run)],
    }
    return {name: list(filter(None, map(" ".join, each))) for name, each in sections.items()}


def _aims(run: RunView) -> Iterator[str]:
    count = len(run.estimators)
    aim = f"compare {count} estimators" if count > 1 else "assess one estimator"
    data = "simulated data whose truth is known" if run.scored else "simulated data"
    yield f"The aim was to {aim} on {data}."
    if description := run.study["description"]:
        yield f"The study is described as: {description.rstrip('.')}."


def _scenario(run: RunView) -> Iterator[str]:
    if "scenario" not in run.study:
        yield "The data sets and the fits were made elsewhere, and their estimates were scored."
        return
    scenario = PluginSettings.of(run.study)
    yield f"Data were simulated by the scenario `{run.study['scenario']}`."
    if scenario.summary:
        yield scenario.summary
    if chosen := [each for each in scenario.settings if each.is_set and not each.varies]:
        yield f"The study set {_phrases(chosen)}."
    if any(each.is_in_use and not each.is_set for each in scenario.settings):
        yield "The other parameters had their defaults, which the table of settings lists."


def _cells(run: RunView) -> Iterator[str]:
    if len(run.cells) > 1:
        yield f"There were {len(run.cells):,} settings{_design(run)}."
        if "scenario" in run.study and (varied := PluginSettings.of(run.study).varied):
            yield f"What varied was {_phrases(varied)}."


def _replicates(run: RunView) -> Iterator[str]:
    place = " in each setting" if len(run.cells) > 1 else ""
    yield f"The study had {run.replicates}{place}."
    if "scenario" in run.study and len(run.estimators) > 1:
        yield "Each estimator was fitted to the same data sets."
    if goal := run.study.get("precision"):
        yield (
            f"Replicates were added, from {goal['min']} up to {goal['max']}, until the Monte Carlo "
            f"error of `{goal['metric']}` for `{goal['quantity']}` was at most {goal['mcse']:g}."
        )
        if goal["unmet"]:
            yield f"That was not reached in {words.counted(len(goal['unmet']), 'setting')}."


def _design(run: RunView) -> str:
    levels = {name: run.settings[name].n_unique() for name in run.settings.columns[1:]}
    if len(levels) < 2:
        return ""
    is_full = pl.Series(levels.values()).product() == len(run.cells)
    factors = words.listed([f"`{name}` ({count} levels)" for name, count in levels.items()])
    return f", {'in a full' if is_full else 'from part of a'} factorial design of {factors}"


def _estimands(run: RunView) -> Iterator[str]:
    def named(quantity: str) -> str:
        meaning = words.meaning(quantity, run.study.get("quantities", {}))
        return f"`{quantity}`, the {meaning.removeprefix('the ')}" if meaning else f"`{quantity}`"

    if not run.scored:
        yield "No estimate had a true value to be compared with."
        return
    main = run.judge.quantity or run.scored[0]
    others = [named(quantity) for quantity in run.scored if quantity != main]
    also = f" Also compared with their true values were: {'; '.join(others)}." if others else ""
    yield f"The main estimand was {named(main)}.{also}"


def _estimator(run: RunView, label: str) -> Iterator[str]:
    pairings = [each for each in run.study["pairings"] if each["estimator"] == label]
    if use := pairings[0].get("use"):
        plugin = PluginSettings.of(run.study, label)
        yield f"`{label}`:" if use == label else f"`{label}` is the estimator `{use}`."
        yield plugin.summary or "A plugin with no description."
        if chosen := [each for each in plugin.settings if each.is_set]:
            yield f"It had {_phrases(chosen)}."
    else:
        yield f"`{label}` was read from the file."
    fits = run.fits.select("estimator", "engine", "ess").filter(estimator=label)
    counts = sorted(fits["engine"].drop_nulls().value_counts().rows())
    engines = {
        _ENGINES.get(name, f"the method `{name}`"): n
        for name, n in counts
        if name not in _NOT_ENGINES
    }
    if len(engines) > 1:
        engines = {f"{name} ({words.counted(n, 'fit')})": n for name, n in engines.items()}
    if engines:
        yield f"It was fitted by {words.listed(list(engines))}."
    if len(sizes := fits["ess"].drop_nulls().drop_nans()):
        yield f"The median effective sample size was {np.median(sizes):,.0f}."
    if _has_wald_intervals(run, label):
        yield "Its 95% intervals were the estimate plus or minus 1.96 standard errors."
    if len(pairings) < len(run.cells):
        yield f"It was used in {len(pairings):,} of the settings."
    if label in run.only_to_reproduce:
        yield "It was included only to reproduce a paper."


def _has_wald_intervals(run: RunView, label: str) -> bool:
    rows = run.some_estimates.filter(estimator=label).drop_nulls(["lower_95", "upper_95"])
    reach = Z * pl.col("sd")
    gaps = [(pl.col(end) - pl.col("estimate")).abs() - reach for end in ("lower_95", "upper_95")]
    is_wald = pl.all_horizontal(gap.abs() <= 1e-3 * reach for gap in gaps).fill_null(False)
    return len(rows) > 0 and len(rows.filter(is_wald)) == len(rows)


def _failures(run: RunView) -> Iterator[str]:
    kinds = {"failed": "failed", "skipped": "did not apply", "unconverged": "did not converge"}
    counts = {text: (pl.col("status") == status).sum() for status, text in kinds.items()}
    counts["gave a warning"] = pl.col("flagged").sum()
    totals = run.fits.group_by("estimator", maintain_order=True).agg(pl.len(), **counts)
    for label, made, *numbers in totals.iter_rows():
        if found := [f"{n:,} {text}" for text, n in zip(counts, numbers, strict=True) if n]:
            yield f"Of the {made:,} fits of `{label}`, {words.listed(found)}."
    if not totals.select(list(counts)).to_numpy().any():
        yield f"All {len(run.fits):,} fits gave an answer, with no warning."
    yield rule_in_words(run.rule)
    if "scenario" in run.study:
        yield "No data set was drawn again because a fit failed."


def _measures(run: RunView) -> Iterator[str]:
    shown = dict.fromkeys(each.noun for name in run.quantities for each in run.measures(name))
    if shown:
        yield f"The measures were {words.listed(list(shown), most=len(shown))}."
    yield from explanations(run, run.quantities, marks=False)
    yield _ERRORS


def _verdict(run: RunView) -> Iterator[str]:
    if not run.by_merit:
        return
    measure = run.judged_measure
    if len(errors := run.verdict["mcse"].drop_nulls().drop_nans()):
        unit = " percentage points" if measure.metric in PERCENTS else ""
        yield (
            f"The Monte Carlo standard error of the {measure.noun} of `{run.judge.quantity}` was "
            f"{span(errors, _two_digits)}{unit}."
        )
    if len(run.by_merit) < 2:
        return
    test = "a paired t test"
    if measure.metric in MEDIANS.values():
        test = "Yuen's (1974) paired test on ranks, with a bootstrap of the two medians"
    elif measure.metric.startswith("bias_eliminated") or measure.metric in run.overall_metrics:
        test = "an unpaired t test, which is cautious"
    yield (
        f"Estimators were ranked by that measure. Each two were compared by {test}, on the "
        "replicates and units that both answered. One was called best if it beat every rival at "
        "the two-sided 5% level. Otherwise, as in multiple comparisons with the best (Hsu 1984), "
        "one was called worse if some rival beat it by Dunnett's limit, and the rest tied."
    )


def _software(run: RunView) -> Iterator[str]:
    versions = versions_text(run.tables.manifest)
    if "scenario" not in run.study:
        yield f"The estimates were scored with {versions}."
        return
    seconds = run.fits["seconds"].fill_null(0).to_numpy().sum()
    yield (
        f"The study was run with {versions}. Its seed was {run.study['seed']}. Each data set's "
        "seed was derived from that, the setting's parameters and the replicate's number, so the "
        "results do not depend on the order of the fits or on the number of processes. The "
        f"{len(run.fits):,} fits took {words.number(seconds)} CPU seconds."
    )


def _phrases(settings: list[Setting]) -> str:
    return words.listed([each.phrase() for each in settings], most=len(settings))


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
