"""What was really run, under the headings of ADEMP (Morris, White and Crowther 2019).

It covers those of the reporting items of Williams et al. (2024) that a program can know. Names from
a study are between backticks.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from simbench.report import words
from simbench.report.page import Table, versions_text
from simbench.report.reservations import rule_in_words
from simbench.report.run_summary import explanations
from simbench.report.run_view import RunView
from simbench.report.troubles import omissions
from simbench.report.where import span
from simbench.scoring.uncertainty import Z

_MOST_LISTED, _MOST_ROWS = 12, 1000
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
    study = run.study
    aim = (
        f"The aim was to compare {len(run.estimators)} estimators"
        if run.estimators[1:]
        else "The aim was to assess one estimator"
    )
    topic = (
        f" The study is described as: {study['description'].rstrip('.')}."
        if study["description"]
        else ""
    )
    return {
        "Aims": [f"{aim} on simulated data{' whose truth is known' * bool(run.scored)}.{topic}"],
        "Data-generating mechanisms": list(_data(run)),
        "Estimands": list(_estimands(run)),
        "Methods": [*(_estimator(run, label) for label in run.estimators), _failures(run)],
        "Performance measures": list(_measures(run)),
        "Software and reproducibility": list(_software(run)),
    }


def settings_tables(run: RunView) -> Iterator[Table]:
    """Every setting that was in use, and each cell's values of those that vary."""
    if "scenario" not in run.study:
        return
    plugins = {run.study["scenario"]: _described(run, None)}
    rows = [
        [owner, name, _values(entry), entry["meaning"]]
        for owner, described in [
            *plugins.items(),
            *((each, _described(run, each)) for each in run.estimators),
        ]
        for name, entry in described["settings"].items()
        if entry["is_set"] or any(map(_is_on, entry["values"]))
    ]
    if rows:
        caption = "Switches that were left off, and settings with no value, are not listed."
        yield Table(
            "Settings",
            ["of", "setting", "value", "meaning"],
            rows[:_MOST_ROWS],
            4,
            caption,
            folded=True,
        )
    if (varied := _varied(run)) and run.settings.width < 2:
        cells = run.study["cells"].items()
        rows = [
            [run.cell_titles[cell], *(_shown(own.get(name)) for name in varied)]
            for cell, own in cells
        ]
        yield Table(
            "What differs between the cells", ["cell", *varied], rows[:_MOST_ROWS], folded=True
        )


def _data(run: RunView) -> Iterator[str]:
    study, count = run.study, words.counted(len(run.cells), "setting")
    if "scenario" not in study:
        yield (
            f"The data sets and the fits were made elsewhere. The file of estimates has {count}, "
            f"with {run.replicates} in each."
        )
        return
    described = _described(run, None)
    fixed = {n: each for n, each in described["settings"].items() if len(each["values"]) == 1}
    said = [
        f"Data were simulated by the scenario `{study['scenario']}`. {described['summary']}".strip()
    ]
    if chosen := [_setting(name, each) for name, each in fixed.items() if each["is_set"]]:
        said.append(f"In every setting, {words.listed(chosen)}.")
    if any(not each["is_set"] and _is_on(each["values"][0]) for each in fixed.values()):
        said.append("The other parameters had their defaults, which the table of settings lists.")
    yield " ".join(said)
    if run.cells[1:]:
        varied = [_setting(name, described["settings"][name]) for name in _varied(run)]
        yield f"There were {count}{_design(run)}" + (
            f". What varied was {words.listed(varied)}." if varied else "."
        )
    each = " in each setting" if run.cells[1:] else ""
    size = (
        f"The study had {run.replicates}{each}, and each estimator was fitted to the same data "
        "sets."
    )
    if goal := study["precision"]:
        size += (
            f" Replicates were added, from {goal['min']} up to {goal['max']}, until the Monte "
            f"Carlo error of `{goal['metric']}` for `{goal['quantity']}` was at most "
            f"{goal['mcse']:g}"
        )
        size += (
            f"; {words.counted(len(goal['unmet']), 'setting')} did not reach that."
            if goal["unmet"]
            else "."
        )
    yield size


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


def _estimator(run: RunView, label: str) -> str:
    pairings = [each for each in run.study["pairings"] if each["estimator"] == label]
    fits, said = run.fits.filter(estimator=label), [f"`{label}`"]
    if use := pairings[0].get("use"):
        described = _described(run, label)
        said = [
            f"`{label}`" + (f" is the estimator `{use}`." if use != label else ":"),
            described["summary"] or "A plugin with no description.",
        ]
        chosen = [_setting(n, each) for n, each in described["settings"].items() if each["is_set"]]
        said += [f"It had {words.listed(chosen)}."] if chosen else []
    else:
        said.append("was read from the file.")
    engines = fits["engine"].drop_nulls().value_counts(sort=True).rows()
    engines = [
        (_ENGINES.get(name, f"the method `{name}`"), n)
        for name, n in sorted(engines)
        if name not in _NOT_ENGINES
    ]
    if engines:
        counted = [
            f"{name} ({words.counted(n, 'fit')})" if engines[1:] else name for name, n in engines
        ]
        said.append(f"It was fitted by {words.listed(counted)}.")
    if len(sizes := fits["ess"].drop_nulls().drop_nans()):
        said.append(f"The median effective sample size was {np.median(sizes):,.0f}.")
    if _has_wald_intervals(run, label):
        said.append("Its 95% intervals were the estimate plus or minus 1.96 standard errors.")
    if len(pairings) < len(run.cells):
        said.append(f"It was used in {len(pairings):,} of the settings.")
    if label in run.only_to_reproduce:
        said.append("It was included only to reproduce a paper.")
    return " ".join(said)


def _has_wald_intervals(run: RunView, label: str) -> bool:
    rows = run.some_estimates.filter(estimator=label).drop_nulls(["lower_95", "upper_95"])
    reach = Z * pl.col("sd")
    gaps = [(pl.col(end) - pl.col("estimate")).abs() - reach for end in ("lower_95", "upper_95")]
    is_wald = pl.all_horizontal(gap.abs() <= 1e-3 * reach for gap in gaps).fill_null(False)
    return len(rows) > 0 and len(rows.filter(is_wald)) == len(rows)


def _failures(run: RunView) -> str:
    kinds = {"failed": "failed", "skipped": "did not apply", "unconverged": "did not converge"}
    said = []
    for label in run.estimators:
        fits = run.fits.filter(estimator=label)
        counts = {text: (fits["status"] == status).sum() for status, text in kinds.items()}
        counts["gave a warning"] = fits["flagged"].sum()
        if found := [f"{n:,} {text}" for text, n in counts.items() if n]:
            said.append(f"Of the {len(fits):,} fits of `{label}`, {words.listed(found)}.")
    said = said or [f"All {len(run.fits):,} fits gave an answer, with no warning."]
    return " ".join(
        [*said, rule_in_words(run.rule), "No data set was drawn again because a fit failed."][
            : None if "scenario" in run.study else -1
        ]
    )


def _measures(run: RunView) -> Iterator[str]:
    shown = dict.fromkeys(each.noun for name in run.quantities for each in run.measures(name))
    listed = [f"The measures were {words.listed(list(shown), most=_MOST_ROWS)}."] if shown else []
    yield " ".join([*listed, *explanations(run, run.quantities, marks=False), _ERRORS])
    if run.by_merit:
        measure, said = run.judged_measure, []
        if len(errors := run.verdict["mcse"].drop_nulls().drop_nans()):
            said.append(
                f"The Monte Carlo standard error of the {measure.noun} of `{run.judge.quantity}` "
                f"was {span(errors, _two_digits)}{' percentage points' * ('%' in measure.header)}."
            )
        if run.by_merit[1:]:
            test = (
                "Yuen's (1974) paired test on ranks, with a bootstrap of the two medians"
                if measure.metric.startswith("median")
                else "a paired t test"
            )
            if (
                measure.metric.startswith("bias_eliminated")
                or measure.metric in run.overall_metrics
            ):
                test = "an unpaired t test, which is cautious"
            said.append(
                f"Estimators were ranked by that measure. Each two were compared by {test}, on the "
                "replicates and units that both answered. One was called best if it beat every "
                "rival at the two-sided 5% level. Otherwise, as in multiple comparisons with the "
                "best (Hsu 1984), one was called worse if some rival beat it by Dunnett's limit, "
                "and the rest tied."
            )
        yield from filter(None, [" ".join(said)])
    yield from filter(None, [" ".join(omissions(run))])


def _software(run: RunView) -> Iterator[str]:
    said = [
        f"The study was {'run' if 'seed' in run.study else 'scored'} with "
        f"{versions_text(run.tables.manifest)}."
    ]
    if "seed" in run.study:
        said.append(
            f"Its seed was {run.study['seed']}. Each data set's seed was derived from that, the "
            "setting's parameters and the replicate's number, so the results do not depend on the "
            f"order of the fits or on the number of processes. The {len(run.fits):,} fits took "
            f"{words.number(run.fits['seconds'].fill_null(0).to_numpy().sum())} CPU seconds."
        )
    yield " ".join(said)


def _described(run: RunView, label: str | None) -> Mapping[str, Any]:
    """The scenario's summary and settings, or an estimator's. Older results lack meanings."""
    study = run.study
    if known := study.get("settings"):
        return dict(known["estimators"][label] if label else known["scenario"])
    pairings = [each for each in study["pairings"] if each["estimator"] == label]
    tables = [each["options"] for each in pairings] if label else list(study["cells"].values())
    settings = {}
    for name in tables[0]:
        values = list({_shown(table[name]): table[name] for table in tables}.values())
        settings[name] = {"meaning": "", "values": values, "is_set": len(values) > 1}
    summaries = study["summaries"]
    summary = summaries["estimators"][pairings[0]["use"]] if label else summaries["scenario"]
    return {"summary": summary, "settings": settings}


def _varied(run: RunView) -> list[str]:
    settings = _described(run, None)["settings"]
    return [name for name, each in settings.items() if each["is_set"] and len(each["values"]) > 1]


def _setting(name: str, entry: Mapping[str, Any]) -> str:
    """With its meaning, unless that is too long for a sentence, and is left to the table."""
    meaning = "" if ". " in entry["meaning"] else words.lower_first(entry["meaning"].rstrip("."))
    return f"`{name}` = {_values(entry, '`')}" + (f" ({meaning})" if meaning else "")


def _values(entry: Mapping[str, Any], mark: str = "") -> str:
    shown = [
        _shown(v) if isinstance(v, int | float | None) else f"{mark}{_shown(v)}{mark}"
        for v in entry["values"]
    ]
    return words.listed(shown, "or", _MOST_LISTED)


def _shown(value: Any) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)


def _is_on(value: Any) -> bool:
    return value is not None and value is not False and value not in ([], {}, "")


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
