"""Finding the task that remakes one data set, or one fit, of a study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from simbench.errors import InputError, suggest
from simbench.plugins.protocols import Plugin
from simbench.plugins.registry import Catalogue, Registry
from simbench.plugins.settings import Configured, validate
from simbench.run.folder import read_manifest
from simbench.run.task import Task
from simbench.study.files import projects_of
from simbench.study.plan import load_study

P = TypeVar("P", bound=Plugin)
T = TypeVar("T")


def find_task(
    source: str | Path, cell: str | None, estimator: str | None, seed: int | None, *, fits: bool
) -> Task:
    """The task, with no replicates yet, from a study or from the manifest of a results folder.

    Its key is that of the stored fits, if there are any. The estimator matters only if it `fits`.
    """
    if not Path(source).is_dir():
        study = load_study(source, seed=seed)
        cell = _one("cell", cell, {own.label: own.label for own in study.cells})
        pairings = {p.label: p for p in study.pairings if p.cell.label == cell}
        pairing = _one("estimator", estimator if fits else next(iter(pairings)), pairings)
        return Task("", study.seed, pairing.cell.scenario, pairing.estimator, ())
    manifest = read_manifest(Path(source))
    if manifest["kind"] != "run":
        raise InputError(f"{source} holds no simulation. Name a study, or the results of a run.")
    stored, folder = manifest["study"], Path(manifest["study"]["folder"])
    if seed not in (None, stored["seed"]):
        raise InputError(f"--seed: these results have the seed {stored['seed']}. Leave it out.")
    cell = _one("cell", cell, {label: label for label in stored["cells"]})
    rows = {row["estimator"]: row for row in stored["pairings"] if row["cell"] == cell}
    row = _one("estimator", estimator if fits else next(iter(rows)), rows)
    registry = Registry(
        [own for own in stored["plugins"] if Path(own).exists()], projects_of(folder)
    )

    def rebuilt(catalogue: Catalogue[P], name: str, settings: Mapping[str, Any]) -> Configured[P]:
        plugin = catalogue.get(name, str(source))
        built = validate(
            plugin, settings, noun="setting", place=lambda _: str(source), folder=folder
        )
        return Configured(name, built)

    scenario = rebuilt(registry.scenarios, stored["scenario"], stored["cells"][cell])
    fitter = rebuilt(registry.estimators, row["use"], row["options"])
    return Task(row["key"], stored["seed"], scenario, fitter, ())


def _one(noun: str, name: str | None, choices: Mapping[str, T]) -> T:
    if name is None and len(choices) == 1:
        return next(iter(choices.values()))
    if name is None or name not in choices:
        problem = f"name one {noun}" if name is None else f'unknown {noun} "{name}"'
        raise InputError(f"--{noun}: {problem}. {suggest(name or '', choices)}")
    return choices[name]
