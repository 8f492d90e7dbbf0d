"""Planning on the twin of a pilot survey."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from simbench.design.schema import DesignFile
from simbench.plugins.registry import Registry
from simbench.plugins.truth import Simulation
from simbench.run.task import Task
from simbench.study.pilots import PilotScenario, pilot_scenario
from simbench.twins.opening import open_pilot
from simbench.twins.pilot import TWIN
from simbench.twins.twin import Twin

# This only turns off the n_mixture scenario's built-in river, which no twin has.
_NO_EFFECT = ("trinity", False)


def find_twin(
    file: DesignFile, path: Path, registry: Registry, place: str
) -> tuple[PilotScenario, Twin] | None:
    """None if the fit is from before twins, or the scenario has none."""
    name = file.scenario.get("use")
    if not (path / TWIN).is_dir() and name is not None:
        return None
    pilot = open_pilot(path, place)
    if isinstance(name, str) and not registry.scenarios.get(name, place).twin_class(
        pilot.estimator
    ):
        return None
    found = pilot_scenario(pilot, path / TWIN, name and str(name), registry, place)
    return (found, found.plugin) if isinstance(found.plugin, Twin) else None


def beyond_twin(
    file: DesignFile, searched: Collection[str], changed: Collection[str], twin: Twin
) -> list[str]:
    """The parameters in a file that the twin does not have."""
    fields = {info.alias or name for name, info in type(twin).model_fields.items()}
    given = [*_effective(file.scenario), *searched, *file.grid]
    given += [name for cell in file.cells.values() for name in cell]
    given += [name for name in changed if name not in twin.scalable]
    return [name for name in dict.fromkeys(given) if name not in fields and name != "use"]


def on_twin(file: DesignFile, twin: PilotScenario, registry: Registry, source: str) -> DesignFile:
    """The file with the twin as its scenario, and with the pilot's options in its estimators."""
    estimators = {
        label: twin.estimator_table(label, table, registry, f"{source}, [estimators.{label}]")
        for label, table in file.estimators.items()
    }
    scenario = twin.scenario_table(_effective(file.scenario))
    return file.model_copy(update={"scenario": scenario, "estimators": estimators})


def _effective(scenario: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in scenario.items() if (name, value) != _NO_EFFECT}


def varies_by_draw(twin: Twin) -> bool:
    """A file can hold the truth at one draw, such as the best estimate."""
    return twin.fit.draws > 1 and "draw" not in twin.model_fields_set


@dataclass(frozen=True)
class TwinTask(Task):
    """Its replicates take their truth from each of the pilot's `draws` in turn."""

    draws: tuple[int, ...] = ()

    def simulate(self, replicate: int) -> Simulation:
        draw = self.draws[replicate % len(self.draws)]
        twin = self.scenario.plugin.model_copy(update={"draw": draw})
        scenario = replace(self.scenario, plugin=twin)
        return Task.simulate(replace(self, scenario=scenario), replicate)
