"""Setting a scenario's own parameters from a pilot's posterior, where its twin cannot serve."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from simbench.design.changes import with_parameters
from simbench.design.schema import PilotKeys
from simbench.errors import InputError, suggest
from simbench.field.fit_folder import read_draws, read_fit
from simbench.plugins.protocols import Scenario
from simbench.plugins.truth import Simulation
from simbench.run.task import Task
from simbench.store.folder import read_manifest

Parameters = Mapping[str, Any]


def pilot_parameters(
    keys: PilotKeys, scenario: type[Scenario], given: Parameters, path: Path, place: str
) -> list[dict[str, Any]]:
    """The scenario's parameters under each draw. Those `given` in the file are left to it."""
    try:
        manifest = read_manifest(path)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if manifest["kind"] != "fit" or (draws := read_draws(path)).is_empty():
        raise InputError(
            f"{place}: {keys.fit} holds no posterior draws. Name the folder of a `simbench fit` "
            "with a Bayesian engine."
        )
    if (read_fit(path).fits["status"] == "unconverged").any():
        raise InputError(
            f"{place}: this fit did not converge, so its draws cannot stand for the truth. Its "
            "report says why. Fit again with simpler formulas, or with another engine."
        )
    named = {}
    for parameter, text in keys.parameters.items():
        inner = re.fullmatch(r"exp\((.*)\)", text)
        named[parameter] = (quantity := inner[1] if inner else text), math.exp if inner else float
        if parameter in given:
            raise InputError(f"{place}: {parameter} is set elsewhere in the file too. Keep one.")
        if quantity not in draws.columns:
            hint = suggest(quantity, draws.columns)
            raise InputError(f'{place}: the pilot has no draws of "{quantity}". {hint}')
    found = []
    for draw in draws.iter_rows(named=True):
        parameters = scenario.from_pilot(draw, manifest["fit"]["options"])
        parameters = {name: value for name, value in parameters.items() if name not in given}
        found.append(parameters | {name: link(draw[each]) for name, (each, link) in named.items()})
    if not found[0]:
        raise InputError(
            f"{place}: no parameter is left to the pilot. Name some, as in parameters = "
            f'{{ PARAMETER = "QUANTITY" }}. Its quantities are {", ".join(draws.columns)}.'
        )
    return found


@dataclass(frozen=True)
class PilotTask(Task):
    """Its replicates go through `draws` in turn."""

    draws: Sequence[Parameters] = ()

    def simulate(self, replicate: int) -> Simulation:
        draw = self.draws[replicate % len(self.draws)]
        scenario = with_parameters(self.scenario, draw, "a draw from the pilot")
        return Task.simulate(replace(self, scenario=scenario), replicate)
