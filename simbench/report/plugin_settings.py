"""The settings that a study's plugins had, as phrases and as tables."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from simbench.report import words
from simbench.report.page import Table
from simbench.report.run_view import RunView

_MOST_VALUES, _MOST_ROWS = 12, 1000


@dataclass(frozen=True)
class Setting:
    """Its distinct `values` over the cells. It `is_set` if the study gives it."""

    name: str
    meaning: str
    values: list[Any]
    is_set: bool

    @property
    def varies(self) -> bool:
        return len(self.values) > 1

    @property
    def is_in_use(self) -> bool:
        """Not so for a switch that was left off, or a setting with no value."""
        is_off = (v is None or v is False or v in ([], {}, "") for v in self.values)
        return self.is_set or not all(is_off)

    def phrase(self) -> str:
        """With its meaning, unless that is too long for a sentence, and is left to the table."""
        shown = [
            _shown(value) if isinstance(value, int | float | None) else f"`{_shown(value)}`"
            for value in self.values
        ]
        text = f"`{self.name}` = {words.listed(shown, 'or', _MOST_VALUES)}"
        if not self.meaning or ". " in self.meaning:
            return text
        return f"{text} ({words.lower_first(self.meaning.rstrip('.'))})"


@dataclass(frozen=True)
class PluginSettings:
    """Those of the scenario or of one estimator, with the `summary` of what it is."""

    summary: str
    settings: list[Setting]

    @classmethod
    def of(cls, study: Mapping[str, Any], estimator: str | None = None) -> Self:
        """Results of an older format have the values, but not their meanings."""
        if stored := study.get("settings"):
            own = stored["estimators"][estimator] if estimator else stored["scenario"]
            return cls(own["summary"], [Setting(n, **each) for n, each in own["settings"].items()])
        summary, tables = study["summaries"]["scenario"], list(study["cells"].values())
        if estimator:
            pairings = [each for each in study["pairings"] if each["estimator"] == estimator]
            summary = study["summaries"]["estimators"][pairings[0]["use"]]
            tables = [each["options"] for each in pairings]
        settings = []
        for name in tables[0]:
            values = list({_shown(table[name]): table[name] for table in tables}.values())
            settings.append(Setting(name, "", values, is_set=len(values) > 1))
        return cls(summary, settings)

    @property
    def varied(self) -> list[Setting]:
        return [each for each in self.settings if each.is_set and each.varies]


def settings_tables(run: RunView) -> Iterator[Table]:
    """Every setting that was in use, and each cell's values of those that vary."""
    if "scenario" not in run.study:
        return
    scenario = PluginSettings.of(run.study)
    owners = [(run.study["scenario"], scenario)]
    owners += [(label, PluginSettings.of(run.study, label)) for label in run.estimators]
    rows = [
        [
            owner,
            each.name,
            words.listed([*map(_shown, each.values)], "or", _MOST_VALUES),
            each.meaning,
        ]
        for owner, plugin in owners
        for each in plugin.settings
        if each.is_in_use
    ]
    if rows:
        headers = ["of", "setting", "value", "meaning"]
        caption = "Switches that were left off, and settings with no value, are not listed."
        yield Table("Settings", headers, rows[:_MOST_ROWS], 4, caption, folded=True)
    has_named_cells = run.settings.width < 2 or "named cell" in run.settings
    if (names := [each.name for each in scenario.varied]) and has_named_cells:
        rows = [
            [run.cell_titles[cell], *(_shown(own.get(name)) for name in names)]
            for cell, own in run.study["cells"].items()
        ]
        heading = "What differs between the cells"
        yield Table(heading, ["cell", *names], rows[:_MOST_ROWS], folded=True)


def _shown(value: Any) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)
