"""What every estimator that calibrates counts shares: reading a sheet, totals, and a check."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simbench import (
    Bools,
    Curve,
    Estimate,
    Estimator,
    Fit,
    Floats,
    SheetLayout,
    Survey,
    group_totals,
    inference,
)

SIMULATED_FORMULA = "x1 + x2 + x3 + x4 + x5 + x6 + x1:x4 + (1 | site)"
_SIMULATED_COLUMNS = ("x1", "x2", "x3", "x4", "x5", "x6", "site")
_NEARLY_ALL = 0.95
_CHECK = "calibration units"


class CalibratedCounts(Estimator):
    """A count in every unit, and a better measure of abundance in some."""

    totals_by: str | None = None
    """A column for whose levels N_group gives the total in the surveyed units."""

    def own_scenario(self) -> str:
        return "double_sampling"

    def needs(self) -> dict[str, str]:
        return {self.totals_by: "totals_by"} if self.totals_by else {}

    def further_columns(self, survey: Survey) -> Sequence[str]:
        """Those that it reads if they are there."""
        return ()

    def sheet_layout(self, survey: Survey) -> SheetLayout:
        used = [*self.survey_kind().columns, *self.needs(), *self.further_columns(survey)]
        return SheetLayout("site", "unit", counts=["count"], used=used)

    def with_totals(self, fit: Fit, survey: Survey, train: Bools, rng: np.random.Generator) -> Fit:
        """Add `N_group`, from the calibration units' draws and predictions for the others."""
        if not self.totals_by or fit.forecast is None:
            return fit
        is_new = ~train & survey.table["count"].is_not_null().to_numpy()
        draws = np.zeros((len(fit.forecast), len(survey)))
        if train.any():
            known = fit.estimates["N_train"]
            values = np.atleast_2d(known.estimate if known.draws is None else known.draws)
            draws[:, train] = values[inference.evenly(len(values), len(draws))]
        if is_new.any():
            rows = survey.take(is_new)
            linear = {
                n: inference.NewRows(f, rows, rng).linear()
                for n, f in fit.forecast.formulas.items()
            }
            predicted = self.predict(fit.forecast, linear, rows, rng)
            draws[:, is_new] = predicted.get("N_pred_total", predicted["N_pred"]).T
        notes = list(fit.notes)
        if uncounted := int((~train & ~is_new).sum()):
            notes.append(f"N_group leaves out the units that have no count ({uncounted}).")
        total = group_totals(survey, self.totals_by, draws)
        estimates, warnings = (
            {**fit.estimates, "N_group": total},
            [*fit.warnings, *fit.forecast.cautions],
        )
        return replace(fit, estimates=estimates, notes=notes, warnings=warnings)


def taken_as_known(caught: float, baseline: float) -> list[str]:
    """The caution for a total, if the calibration units' abundance is taken as exact."""
    if caught >= _NEARLY_ALL * baseline:
        return []
    return [
        f"The calibration units' abundance is taken as exact, though only {caught / baseline:.0%} "
        "of it was caught. So a total may be biased, and its interval is too narrow. With "
        "mark-recapture data, the estimator pooled allows for that."
    ]


def detection_for(formula: str, survey: Survey) -> str:
    """The default formula is for the simulator's columns. Without them, detection is constant."""
    lacks_columns = not set(_SIMULATED_COLUMNS) <= set(survey.table.columns)
    return "1" if formula == SIMULATED_FORMULA and lacks_columns else formula


def detection_needs(formula: str) -> dict[str, str]:
    return (
        {} if formula == SIMULATED_FORMULA else inference.columns_by_option({"detection": formula})
    )


def detection_notes(formula: str, survey: Survey) -> list[str]:
    if detection_for(formula, survey) == formula:
        return []
    return [
        "Detection is taken to be the same in every unit. Give covariates with the option "
        "detection."
    ]


def checked(fit: Fit, figure: Curve, fault: str, cure: str) -> Fit:
    """The fit with a figure of its data beside new data, and a warning if they disagree."""
    new: Floats = inference.thin(np.asarray(figure.fitted.draws), 1000)
    p = inference.spread_p(np.asarray(figure.observed), new)
    return replace(
        fit,
        estimates={**fit.estimates, "fit_p": Estimate([p], [_CHECK])},
        warnings=[
            *fit.warnings,
            *inference.misfit_warnings({_CHECK: p}, {_CHECK: cure}, {_CHECK: fault}),
        ],
        curves=[*fit.curves, figure],
    )
