"""A forecast as files of text and numbers. Opening them runs no code."""

import json
from pathlib import Path

import numpy as np
import polars as pl

from simbench.arrays import Floats
from simbench.errors import InputError
from simbench.forecast import FittedFormula, Forecast
from simbench.inference.formula.parser import formula_columns
from simbench.surveys.sheet_layout import cells_of
from simbench.surveys.survey import Survey

_ABOUT, _DRAWS = "forecast.json", "draws.npz"
_GROUND = "hectares", "hectares_per_area", "is_density"


def save_forecast(forecast: Forecast, folder: Path) -> None:
    """The description is written last, so a folder that has one is whole."""
    folder.mkdir(exist_ok=True)
    draws: dict[str, Floats] = {
        f"parameter {i}": each for i, each in enumerate(forecast.parameters.values())
    }
    formulas = []
    for i, (name, fitted) in enumerate(forecast.formulas.items()):
        columns, rows = formula_columns(fitted.formula), fitted.rows
        for kind, table in (("values", rows.table), ("text", cells_of(rows))):
            numbered = (
                table.select(columns).hstack([pl.Series("", rows.rows)])
                if columns
                else pl.DataFrame({"": rows.rows})
            )
            numbered.write_parquet(folder / f"{i}_{kind}.parquet")
        draws[f"coefficients {i}"] = fitted.coefficients
        for k, (effects, sds) in enumerate(zip(fitted.effects, fitted.sds, strict=True)):
            draws |= {f"effects {i} {k}": effects, f"sds {i} {k}": sds}
        factors = [column for column in columns if column in rows.factors]
        formulas.append(
            {
                "name": name,
                "formula": fitted.formula,
                "link": fitted.link,
                "factors": factors,
                "groupings": len(fitted.effects),
            }
        )
    np.savez(folder / _DRAWS, allow_pickle=False, **draws)
    about = {
        "formulas": formulas,
        "parameters": list(forecast.parameters),
        "expected": list(forecast.expected),
        "columns": list(forecast.columns),
        "first_is_best": forecast.first_is_best,
        "cautions": list(forecast.cautions),
        "ground": {name: getattr(forecast, name) for name in _GROUND},
    }
    (folder / _ABOUT).write_text(json.dumps(about, indent=2) + "\n", encoding="utf-8")


def read_forecast(folder: Path) -> Forecast | None:
    if not (folder / _ABOUT).exists():
        return None
    try:
        about = json.loads((folder / _ABOUT).read_text(encoding="utf-8"))
        with np.load(folder / _DRAWS, allow_pickle=False) as file:
            draws = dict(file)
        formulas = {}
        for i, each in enumerate(about["formulas"]):
            values, text = (
                pl.read_parquet(folder / f"{i}_{kind}.parquet", glob=False)
                for kind in ("values", "text")
            )
            rows = Survey(values, "the fitted data", text, factors=each["factors"])
            effects, sds = (
                [draws[f"{kind} {i} {k}"] for k in range(each["groupings"])]
                for kind in ("effects", "sds")
            )
            formulas[each["name"]] = FittedFormula(
                each["formula"], each["link"], rows, draws[f"coefficients {i}"], effects, sds
            )
        parameters = {name: draws[f"parameter {i}"] for i, name in enumerate(about["parameters"])}
        rest = (about[name] for name in ("expected", "columns", "first_is_best", "cautions"))
        return Forecast(formulas, parameters, *rest, **about.get("ground", {}))
    except Exception as error:  # the three readers raise many kinds
        raise InputError(
            f"{folder} is damaged ({error}). Remove it to open the fit, or fit again."
        ) from None
