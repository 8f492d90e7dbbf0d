"""A validated design: what may vary, what it costs, and what must hold."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from simbench.arrays import Floats
from simbench.design.costs import Costs
from simbench.design.pilot import pilot_parameters, with_parameters
from simbench.design.schema import Aim, DesignFile, PilotKeys, Requirement
from simbench.design.space import Space, is_number, read_space
from simbench.design.targets import ANSWERED, Target, check_aim
from simbench.errors import InputError, suggest
from simbench.plugins.registry import Given, Registry
from simbench.plugins.settings import validate
from simbench.scoring.names import COMPARISONS
from simbench.study.cells import Cell, check_cell_names, expand_cells, scenario_of
from simbench.study.estimator_grids import expand_estimator_grids
from simbench.study.files import Source, projects_of, read
from simbench.study.plan import Pairing, pair

_MOST_CELLS = 100
_MOST_DRAWS_LOST = 0.02


@dataclass(frozen=True)
class Setting:
    """A design file's scenario and estimators, which can be set up for any design."""

    file: DesignFile
    source: str
    path: Path
    registry: Registry
    draws: Sequence[Mapping[str, Any]] = ()

    def cells(self, point: Mapping[str, Any]) -> list[Cell]:
        further = {"[pilot]": self.draws[0] if self.draws else {}, "[search]": point}
        scenarios, folder = self.registry.scenarios, self.path.parent
        return list(expand_cells(self.file, scenarios, self.source, folder, further))

    def pairings(self, point: Mapping[str, Any]) -> list[Pairing]:
        cells, folder = self.cells(point), self.path.parent
        return pair(self.file, cells, self.registry.estimators, self.source, folder)

    @property
    def baseline(self) -> str:
        return self.file.baseline or next(iter(self.file.estimators))


@dataclass(frozen=True)
class Design:
    """`targets` has those of each estimator that a design is sought for."""

    setting: Setting
    space: Space
    costs: Costs
    targets: Mapping[str, Sequence[Target]]
    notes: Sequence[str]

    @cached_property
    def cost(self) -> Floats:
        return self.costs.of(self.space)


def load_design(
    design: Source, *, seed: int | None = None, plugins: Sequence[Given] = ()
) -> Design:
    """Read and check a whole design."""
    path, source, content = read(design, "design")
    overrides = {} if seed is None else {"seed": seed}
    file = validate(
        DesignFile,
        content | overrides,
        noun="key",
        place=lambda key: f"--{key}" if key in overrides else source,
    )
    space = read_space(file.search, f"{source}, [search]")
    aims = list(_aims(file, source))
    tables = {f"[cells.{name}]": parameters for name, parameters in file.cells.items()}
    tables["[grid]"] = file.grid
    for heading, parameters in tables.items():
        for key in parameters.keys() & file.search.keys():
            raise InputError(f"{source}, {heading}: {key} is in [search] too. Keep one.")
    given = [*(path.parent / name for name in file.plugins), *plugins]
    setting = Setting(file, source, path, Registry(given, projects_of(path.parent)))
    setting, notes = _with_pilot(setting, space.point(0)) if file.pilot else (setting, [])

    cells = setting.cells(space.point(0))
    if len(cells) > _MOST_CELLS:
        raise InputError(f"{source}: a design can have {_MOST_CELLS} cells. Keep the hardest.")
    expand_estimator_grids(file, setting.registry.estimators, source, path.parent)
    for corner in space.corners():
        setting.pairings(space.point(corner))
    first, *others = (cell.scenario.settings for cell in cells)
    shared = {k: v for k, v in first.items() if is_number(v) and all(o[k] == v for o in others)}
    costs = Costs.read(file.cost, space, shared, f"{source}, [cost]")
    if file.budget is not None:
        if (least := costs.of(space).min()) > file.budget:
            raise InputError(
                f"{source}: the budget is {file.budget:g}, and the cheapest design costs "
                f"{least:g}. Raise the budget, or lower a min in [search]."
            )
        space = costs.reaching(file.budget, space)
    for place, aim, _ in aims:
        _check(aim, cells, place)
    return Design(setting, space, costs, _targets(setting, space, aims), notes)


def _aims(file: DesignFile, source: str) -> Iterator[tuple[str, Aim, int]]:
    """Each with its place and sense. A budget alone asks for the best of the first requirement."""
    leading: list[tuple[str, Aim, int]] = []
    for number, table in enumerate(file.require, 1):
        place = f"{source}, [[require]] {number}"
        requirement = validate(Requirement, table, noun="key", place=lambda _: place)  # noqa: B023
        yield place, requirement, 0
        if None in (requirement.at_least, requirement.at_most):
            leading.append((place, requirement, 1 if requirement.at_least is None else -1))
    for key, sense in (("minimise", 1), ("maximise", -1)):
        if (aim := getattr(file, key)) is not None:
            place = f"{source}, {key}"
            leading = [(place, validate(Aim, aim, noun="key", place=lambda _: place), sense)]  # noqa: B023
    yield from leading[:1] if file.budget is not None else ()


def _check(aim: Aim, cells: Sequence[Cell], place: str) -> None:
    check_cell_names(aim.cells or [], cells, place)
    for cell in cells:
        if aim.cells is None or cell.is_among(aim.cells):
            check_aim(aim, cell.specimen_truth(), place)
            settings = cell.scenario.settings
            for name in aim.change:
                if name not in settings:
                    hint = suggest(name, settings)
                    raise InputError(f'{place}: change has an unknown parameter "{name}". {hint}')
                if not is_number(settings[name]) or settings[name] == 0:
                    raise InputError(f"{place}: change scales {name}. Set it, in [scenario].")
            with_parameters(cell.scenario, changed(settings, aim.change), f"{place}, change")


def changed(settings: Mapping[str, Any], change: Mapping[str, float]) -> dict[str, Any]:
    """The parameters that differ in the second of two surveys."""
    scaled = {name: settings[name] * (1 + by) for name, by in change.items()}
    return {n: round(v) if isinstance(settings[n], int) else v for n, v in scaled.items()}


def _targets(
    setting: Setting, space: Space, aims: Sequence[tuple[str, Aim, int]]
) -> dict[str, list[Target]]:
    found: dict[str, list[Target]] = {}
    for pairing in setting.pairings(space.point(0)):
        cell, targets = pairing.cell, []
        for _, aim, sense in aims:
            if aim.cells is None or cell.is_among(aim.cells):
                limits = (None, None)
                if isinstance(aim, Requirement) and not sense:
                    limits = aim.at_least, aim.at_most  # type: ignore[assignment]
                change = tuple(aim.change.items())
                targets.append(Target(cell.label, aim.quantity, aim.metric, *limits, change, sense))
        if targets:
            targets.append(Target(cell.label, "", ANSWERED, 1 - setting.file.max_unanswered))
            found.setdefault(pairing.label, []).extend(dict.fromkeys(targets))
    if any(aim.metric in COMPARISONS for _, aim, _ in aims):
        found.pop(setting.baseline, None)
    if not found:
        raise InputError(
            f"{setting.source}: no estimator is left to design for. Add one that runs in the "
            "required cells; a comparison needs one besides the baseline."
        )
    return found


def _with_pilot(setting: Setting, point: Mapping[str, Any]) -> tuple[Setting, list[str]]:
    """Draws that the scenario cannot take, far in a tail, are left out if they are few."""
    file, place = setting.file, f"{setting.source}, [pilot]"
    keys = validate(PilotKeys, file.pilot or {}, noun="key", place=lambda _: place)
    _, scenario = scenario_of(file, setting.registry.scenarios, setting.source)
    given = file.scenario | file.search | file.grid
    draws = pilot_parameters(keys, scenario, given, setting.path.parent, place)
    kept, lost = [], 0
    for draw in draws:
        try:
            replace(setting, draws=[draw]).cells(point)
            kept.append(draw)
        except InputError:
            if (lost := lost + 1) > _MOST_DRAWS_LOST * len(draws):
                raise
    note = f"Each replicate takes {', '.join(kept[0])} from one of {len(kept):,} pilot draws."
    if lost:
        note += f" {lost} more are beyond the scenario's limits, and are left out."
    return replace(setting, draws=kept), [note]
