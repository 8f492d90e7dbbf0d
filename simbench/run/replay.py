"""Remaking one data set, or one fit, of a study."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from simbench.errors import InputError, suggest
from simbench.plugins.protocols import Plugin
from simbench.plugins.registry import Catalogue, Registry
from simbench.plugins.settings import Configured, validate
from simbench.plugins.truth import Simulation, Truth
from simbench.run.folder import read_manifest
from simbench.run.task import Task
from simbench.scoring.matching import unit_labels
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


def truth_table(simulation: Simulation) -> pl.DataFrame:
    rows: list[tuple[str, str | None, float]] = []
    for quantity, given in simulation.truth.items():
        truth = given if isinstance(given, Truth) else Truth(given)
        units = unit_labels(quantity, truth.value, truth.units)
        rows += [(quantity, *pair) for pair in zip(units, truth.values.tolist(), strict=True)]
    schema = {"quantity": pl.String, "unit": pl.String, "truth": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")


def save_simulation(simulation: Simulation, out: Path) -> list[Path]:
    """Write the survey, and its other tables beside it. A file with other content is refused."""
    is_file = out.suffix.lower() in (".csv", ".parquet")
    first, prefix = (out, f"{out.stem}_") if is_file else (out / "survey.csv", "")
    others = {"truth": truth_table(simulation), "held_out": simulation.held_out}
    tables = {first: simulation.survey}
    tables |= {
        first.with_stem(prefix + name): own for name, own in others.items() if own is not None
    }
    contents = {}
    for path, table in tables.items():
        buffer = io.BytesIO()
        table.write_csv(buffer) if path.suffix.lower() == ".csv" else table.write_parquet(buffer)
        contents[path] = buffer.getvalue()
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists, and holds something else. Use another --out.")
        first.parent.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Use another --out.") from None
    return list(contents)


def _one(noun: str, name: str | None, choices: Mapping[str, T]) -> T:
    if name is None and len(choices) == 1:
        return next(iter(choices.values()))
    if name is None or name not in choices:
        problem = f"name one {noun}" if name is None else f'unknown {noun} "{name}"'
        raise InputError(f"--{noun}: {problem}. {suggest(name or '', choices)}")
    return choices[name]
