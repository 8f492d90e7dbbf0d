"""Reading a design file, and choosing how its pilot supplies the truth."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from simbench.design.mistakes import check_shape
from simbench.design.pilot_parameters import pilot_parameters
from simbench.design.plan import Asked, Design, check_tables, plan_design, read_aims
from simbench.design.schema import DesignFile, PilotKeys
from simbench.design.setting import Setting
from simbench.design.smallest import Smallest
from simbench.design.space import Space, read_space
from simbench.design.twin_pilot import beyond_twin, find_twin, on_twin
from simbench.errors import InputError
from simbench.plugins.registry import Given
from simbench.plugins.settings import validate
from simbench.store.folder import read_manifest
from simbench.study.cells import scenario_of
from simbench.study.files import Source, read, registry_for
from simbench.twins.opening import open_pilot
from simbench.twins.pilot import TWIN

_MOST_DRAWS_LOST = 0.02


def load_design(
    design: Source, *, seed: int | None = None, plugins: Sequence[Given] = ()
) -> Design:
    """Read and check a whole design."""
    path, source, content = read(design, "design")
    registry = registry_for(content, plugins, path.parent)
    check_shape(content := registry.named(content, source), source)
    pilot = None
    if isinstance(table := content.get("pilot"), dict):
        pilot = validate(PilotKeys, table, noun="key", place=lambda _: f"{source}, [pilot]")
        content = {"scenario": {}, **content}
        if "estimators" not in content:
            fit = open_pilot(_folder_of(pilot, path), f"{source}, [pilot]")
            content["estimators"] = {fit.estimator: {}}
    overrides = {} if seed is None else {"seed": seed}
    file = validate(
        DesignFile,
        content | overrides,
        noun="key",
        place=lambda key: f"--{key}" if key in overrides else source,
    )
    if file.smallest:
        smallest = Smallest.read(file.smallest, f"{source}, [smallest]")
        space = smallest.space(f"{source}, [smallest]")
    else:
        smallest, space = None, read_space(file.search, f"{source}, [search]")
    aims = list(read_aims(file, smallest, source))
    check_tables(file, [axis.name for axis in space.axes], source)
    setting = Setting(file, source, path, registry, smallest)
    if pilot is None:
        return plan_design(setting, space, aims)
    planned = _on_pilot(setting, space, aims, pilot)
    warned = read_manifest(_folder_of(pilot, path))["fit"].get("warnings", ())
    warnings = [f"The pilot's fit warned, so this answer may be wrong too: {w}" for w in warned]
    return replace(planned, warnings=[*warnings, *planned.warnings])


def _folder_of(pilot: PilotKeys, path: Path) -> Path:
    beside = path.parent / pilot.fit
    return beside if beside.exists() else Path(pilot.fit)


def _on_pilot(setting: Setting, space: Space, aims: Sequence[Asked], keys: PilotKeys) -> Design:
    """On the pilot's twin if that can answer the file, and otherwise on the named scenario."""
    file, registry, source = setting.file, setting.registry, setting.source
    folder = _folder_of(keys, setting.path)
    found = find_twin(file, folder, registry, f"{source}, [pilot]")
    if found is None:
        why = "The scenario has no twin for this fit."
        if not (folder / TWIN).is_dir():
            why = "The fit is of an older format: repeat its `simbench fit` to keep them."
        return _on_parameters(setting, space, aims, keys, why)
    scenario, twin = found
    searched = [axis.name for axis in space.axes]
    if setting.smallest and setting.smallest.between_surveys:
        searched = []
    changed = [name for _, aim, _ in aims for name in aim.change]
    plain = registry.scenarios.get(scenario.name, source).model_fields
    known = {info.alias or name for name, info in plain.items()}
    beyond = [name for name in beyond_twin(file, searched, changed, twin) if name in known]
    if beyond or keys.parameters:
        names = ", ".join([*beyond, *(["[pilot] parameters"] if keys.parameters else [])])
        why = f"The pilot's twin has no use for {names}: remove that to plan on the twin."
        named = file.model_copy(update={"scenario": {"use": scenario.name} | file.scenario})
        try:
            return _on_parameters(replace(setting, file=named), space, aims, keys, why)
        except InputError as error:
            raise InputError(f"{error} {why}") from None
    try:
        twinned = on_twin(file, scenario, registry, source)
        return plan_design(replace(setting, file=twinned), space, aims)
    except InputError as refusal:
        why = f"The pilot's twin cannot answer this file ({str(refusal).rstrip('.')})."
        try:
            return _on_parameters(setting, space, aims, keys, why)
        except InputError:
            raise refusal from None


def _on_parameters(
    setting: Setting, space: Space, aims: Sequence[Asked], keys: PilotKeys, why: str
) -> Design:
    file, place = setting.file, f"{setting.source}, [pilot]"
    name, scenario = scenario_of(file, setting.registry.scenarios, setting.source)
    given = file.scenario | space.point(0) | file.grid
    draws = pilot_parameters(keys, scenario, given, _folder_of(keys, setting.path), place)
    kept = _possible(setting, draws, space.point(0))
    taken = ", ".join(kept[0])
    note = f"Each replicate takes {taken} from one of {len(kept):,} pilot draws."
    if lost := len(draws) - len(kept):
        note += f" {lost} more are beyond the scenario's limits, and are left out."
    warning = (
        f"Only {taken} came from the pilot. Its sites, covariates, other effects and estimator "
        f'options are dropped, and the scenario "{name}" supplies its own. {why}'
    )
    planned = plan_design(replace(setting, draws=kept), space, aims)
    return replace(planned, notes=[note], warnings=[warning])


def _possible(
    setting: Setting, draws: Sequence[Mapping[str, Any]], point: Mapping[str, Any]
) -> list[Mapping[str, Any]]:
    """Draws that the scenario cannot take, far in a tail, are left out if they are few."""
    kept, lost = [], 0
    for draw in draws:
        try:
            replace(setting, draws=[draw]).cells(point)
            kept.append(draw)
        except InputError:
            if (lost := lost + 1) > _MOST_DRAWS_LOST * len(draws):
                raise
    return kept
