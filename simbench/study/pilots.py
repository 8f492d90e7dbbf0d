"""Setting up a study, a design or a stress test on the twin of a fitted survey."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simbench.errors import InputError
from simbench.plugins.protocols import Estimator, Scenario
from simbench.plugins.registry import Registry
from simbench.plugins.settings import validate
from simbench.study.schema import EstimatorKeys, PilotTable, Setup
from simbench.twins.opening import open_pilot
from simbench.twins.pilot import TWIN, Pilot
from simbench.twins.twin import Twin

_SHARED_OPTIONS = ("engine",)


@dataclass(frozen=True)
class PilotScenario:
    """`settings` make the scenario called `name` imitate the pilot; `plugin` is built from them.

    That is a `Twin` if the scenario has one. Otherwise the pilot has only set some parameters.
    """

    pilot: Pilot
    name: str
    settings: Mapping[str, Any]
    plugin: Scenario

    def scenario_table(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {**self.settings, **given, "use": self.name}

    def estimator_table(
        self, label: str, given: Mapping[str, Any], registry: Registry, place: str
    ) -> dict[str, Any]:
        """The pilot's estimator keeps its options. Another takes those formulas that it has."""
        name = given.get("use", label)
        if not isinstance(name, str):
            return dict(given)  # the estimator's own table says what is wrong
        own = _option_names(registry.estimators.get(name, place))
        kept = self.refit_options(self.pilot)
        if name != self.pilot.estimator:
            shared = (*self.pilot.model.formulas, *_SHARED_OPTIONS)
            kept = {key: value for key, value in kept.items() if key in shared}
            if given.get("method") or given.get("model"):  # these may take no formula or engine
                kept = {}
        reading = self.plugin.reading_options() if isinstance(self.plugin, Twin) else {}
        return {key: value for key, value in (kept | reading).items() if key in own} | dict(given)

    def refit_options(self, fit: Pilot) -> dict[str, Any]:
        """The options of a fit of this survey, but for those that describe its file."""
        chosen = {name: fit.options[name] for name in fit.chosen}
        if not isinstance(self.plugin, Twin):
            return chosen
        return self.plugin.refit_options(chosen)


def pilot_scenario(
    pilot: Pilot, stored: Path, name: str | None, registry: Registry, place: str
) -> PilotScenario:
    """`stored` is where the pilot is saved, and `name` a scenario in place of the method's own."""
    name = name or pilot.scenario or pilot.estimator
    if name not in registry.scenarios.names:
        raise InputError(
            f'{place}: no scenario "{name}" is known, so surveys like that fitted by '
            f"{pilot.estimator} cannot be simulated. Name one that makes such surveys, with "
            "--scenario NAME or [scenario] use, or write one: `simbench new scenario NAME` starts "
            f"it. The scenarios are {', '.join(registry.scenarios.names)}."
        )
    plugin = registry.scenarios.get(name, place)
    settings: dict[str, Any] = {"pilot": str(stored.resolve()), "pilot_id": pilot.identity}
    if (twin := plugin.twin_class(pilot.estimator)) is None:
        settings = plugin.from_pilot(pilot.numbers(), pilot.options)
    if not settings:
        raise InputError(
            f'{place}: the scenario "{name}" takes nothing from this fit, so its surveys would '
            "not be like yours. Give its parameters the names of the fit's quantities "
            f"({', '.join(pilot.numbers())}), or give it a method from_pilot or twin_class."
        )
    built = validate(twin or plugin, settings, noun="parameter", place=lambda _: place)
    return PilotScenario(pilot, name, settings, built)


def files_of_pilot(fit: str, folder: Path) -> list[Path]:
    """Those of a fit's folder that a study reads."""
    path = _folder_of(fit, folder)
    return [path / "manifest.json", *sorted(filter(Path.is_file, (path / TWIN).rglob("*")))]


def _folder_of(fit: str, folder: Path) -> Path:
    return folder / fit if (folder / fit).exists() else Path(fit)


def on_pilot(
    content: Mapping[str, Any], keys: Any, folder: Path, registry: Registry, source: str
) -> dict[str, Any]:
    """A study's keys with its [pilot] filled in. It then needs no [scenario] or [estimators]."""
    place = f"{source}, [pilot]"
    fit = validate(PilotTable, keys, noun="key", place=lambda _: place).fit
    path = _folder_of(fit, folder)
    pilot = open_pilot(path, place)
    content = {"scenario": {}, "estimators": {pilot.estimator: {}}, **content}
    shared = {key: value for key, value in content.items() if key in Setup.model_fields}
    file = validate(Setup, shared, noun="key", place=lambda _: source)
    twin = pilot_scenario(pilot, path / TWIN, file.scenario.get("use"), registry, place)
    said = [file.description.rstrip("."), f"The truth is the fit in {fit}"]
    if pilot.warnings:
        said.append(f"That fit warned: {' '.join(pilot.warnings)}")
    if isinstance(twin.plugin, Twin):
        said.append(" ".join(twin.plugin.left_out()))
    return content | {
        "description": ". ".join(part.rstrip(".") for part in said if part),
        "scenario": twin.scenario_table(file.scenario),
        "estimators": {
            label: twin.estimator_table(label, table, registry, f"{source}, [estimators.{label}]")
            for label, table in file.estimators.items()
        },
    }


def _option_names(plugin: type[Estimator]) -> set[str]:
    names = {field.alias or name for name, field in plugin.model_fields.items()}
    return names - set(EstimatorKeys.model_fields)
