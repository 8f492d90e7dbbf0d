"""Running every check that applies to a plugin."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from simbench.conformance.calibration import calibrate
from simbench.conformance.estimators import EstimatorChecks
from simbench.conformance.outcome import Failure, Outcome, attempt
from simbench.conformance.scenarios import check_scenario
from simbench.dependencies.scope import within
from simbench.errors import InputError, suggest
from simbench.plugins.protocols import Estimator, Plugin, Scenario
from simbench.plugins.registry import Catalogue, Given, Registry
from simbench.plugins.scopes import scope_of
from simbench.plugins.settings import Configured, validate
from simbench.surveys.survey import Survey

_CALIBRATION = "simulation-based calibration"


@dataclass
class Findings:
    """The outcomes for one plugin, and the table of its calibration if it had one."""

    noun: str
    name: str
    outcomes: list[Outcome] = field(default_factory=list)
    calibration: pl.DataFrame | None = None


def check_plugin(
    given: Given, options: Mapping[str, Any], scenario: str | None, trials: int
) -> Iterator[Findings]:
    """One name may be both a scenario and an estimator, and one file may hold several."""
    registry = Registry()
    catalogues: list[Catalogue[Any]] = [registry.scenarios, registry.estimators]
    for name in registry.include(given):
        holding = [catalogue for catalogue in catalogues if name in catalogue.names]
        if not holding and registry.estimators.faults:
            yield Findings(
                "plugin", name, [Outcome("loads", "failed", registry.estimators.faults[0])]
            )
        elif not holding:
            known = [*registry.estimators.names, *registry.scenarios.names]
            raise InputError(f'check: no plugin is named "{name}". {suggest(name, known)}')
        for catalogue in holding:
            findings = Findings(catalogue.noun, name)
            plugin_options = options if catalogue is holding[-1] else {}
            plugin = _load(catalogue, findings, plugin_options)
            with within(None if plugin is None else scope_of(type(plugin))):
                if isinstance(plugin, Scenario):
                    findings.outcomes += check_scenario(plugin)
                elif isinstance(plugin, Estimator):
                    scenarios = _scenarios(plugin, name, registry, scenario)
                    _check_estimator(plugin, scenarios, findings, trials)
            yield findings


def _load(
    catalogue: Catalogue[Any], findings: Findings, options: Mapping[str, Any]
) -> Plugin | None:
    try:
        plugin: type[Plugin] = catalogue.get(findings.name, "check")
    except InputError as error:
        findings.outcomes.append(Outcome("loads", "failed", str(error).removeprefix("check: ")))
        return None
    findings.outcomes.append(Outcome("loads", "passed", catalogue.origin(findings.name)))
    for name, info in plugin.model_fields.items():
        if info.is_required() and (key := info.alias or name) not in options:
            reason = f"it cannot run without {key}: add --set {key}=..."
            findings.outcomes.append(Outcome("the other checks", "does not apply", reason))
            return None
    return validate(plugin, options, noun="setting", place=lambda _: f"--set, for {findings.name}")


def _scenarios(
    estimator: Estimator, name: str, registry: Registry, chosen: str | None
) -> Iterator[Configured[Scenario]]:
    """Those that it can read, at their defaults: its namesake first, then installed ones."""
    catalogue = registry.scenarios
    names = sorted(
        catalogue.names,
        key=lambda candidate: (candidate != name, catalogue.origin(candidate).endswith(".py")),
    )
    for candidate in [chosen] if chosen else names:
        try:
            plugin = catalogue.get(candidate, "--scenario")
            scenario = validate(plugin, {}, noun="parameter", place=lambda _: "--scenario")
        except InputError:
            if chosen:
                raise
            continue
        columns, kind = scenario.columns(), estimator.survey_kind()
        lacks = columns is not None and (
            estimator.objection(columns)
            or not all(kind.supplies(c, columns) for c in estimator.needs())
        )
        if scenario.makes.pairs_with(kind) and not lacks:
            yield Configured(candidate, scenario)


def _check_estimator(
    estimator: Estimator, scenarios: Iterator[Configured[Scenario]], findings: Findings, trials: int
) -> None:
    tried = []
    for scenario in scenarios:
        tried.append(checks := EstimatorChecks(estimator, scenario))
        if checks.shapes.result == "passed":
            break
    else:
        reason = "no scenario, at its defaults, makes surveys with all that it reads"
        findings.outcomes += [
            each.shapes._replace(detail=f"on {each.scenario.name}: {each.shapes.detail}")
            for each in tried
        ] or [Outcome("the other checks", "does not apply", reason)]
        return

    def calibrated() -> str:
        table = findings.calibration = calibrate(
            estimator, Survey(checks.simulate().survey), trials
        )
        for row in table.filter(~pl.col("excess").is_between("low", "high")).iter_rows(named=True):
            raise Failure(
                f"{row['parameter']} was below its {row['level']:.1%} quantile in "
                f"{row['level'] + row['excess']:.1%} of {trials} trials"
            )
        return f"{table['parameter'].n_unique()} parameters over {trials} trials"

    findings.outcomes += [*checks.outcomes(), attempt(_CALIBRATION, calibrated)]
