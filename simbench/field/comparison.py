"""Comparing fits of the same observations, by AIC or by leave-one-out prediction."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from scipy import special

from simbench.errors import InputError
from simbench.field.tables import FitTables
from simbench.inference.diagnostics import MAX_PARETO_K

_CRITERIA = ("aic", "aicc", "elpd_loo")


def compare_fits(fits: Mapping[str, FitTables]) -> pl.DataFrame:
    """A row for each fit, best first; and for fits by groups, for each group."""
    if len(fits) < 2:
        raise InputError("compare: name two fits or more.")
    groups = [list(fit.groups) for fit in fits.values()]
    if any(labels != groups[0] for labels in groups):
        raise InputError(
            f"compare: {' and '.join(fits)} do not have the same groups. Fit each with the same "
            "--by."
        )
    if not groups[0]:
        return _compared(fits)
    tables = {
        label: _compared({name: fit.groups[label] for name, fit in fits.items()})
        for label in groups[0]
    }
    return pl.concat(
        table.select(pl.lit(label).alias("group"), pl.all()) for label, table in tables.items()
    )


def _compared(fits: Mapping[str, FitTables]) -> pl.DataFrame:
    criteria = {name: _criterion(name, fit) for name, fit in fits.items()}
    (first, criterion), *others = criteria.items()
    for name, other in others:
        if other != criterion:
            raise InputError(
                f"compare: {first} has {criterion} and {name} has {other}, which cannot be "
                "compared. Fit both with one engine."
            )
        if _observations(fits[name]) != _observations(fits[first]):
            raise InputError(
                f"compare: {first} and {name} are fits of different observations, so their "
                f"{criterion} cannot be compared. Use the same rows, intervals and truncation in "
                "both, and leave out of both any visit that one of them lacks a covariate for."
            )
    _refuse_unseen_differences(fits, criterion)
    values = np.array(
        [fit.estimates.filter(quantity=criterion)["estimate"][0] for fit in fits.values()]
    )
    log_weights = values if criterion == "elpd_loo" else -values / 2
    best = list(fits.values())[int(log_weights.argmax())]
    table = pl.DataFrame(
        {
            "fit": list(fits),
            "estimator": [fit.manifest["fit"]["estimator"] for fit in fits.values()],
            "criterion": criterion,
            "value": values,
            "difference": values - values[log_weights.argmax()],
            "difference_se": pl.Series(
                [_error(fit, best) for fit in fits.values()], dtype=pl.Float64
            ),
            "weight": special.softmax(log_weights),
            "caution": pl.Series(list(map(_caution, fits.values())), dtype=pl.String),
        }
    )
    return table.sort(pl.col("difference").abs(), maintain_order=True)


def _refuse_unseen_differences(fits: Mapping[str, FitTables], criterion: str) -> None:
    abouts = {name: fit.manifest["fit"] for name, fit in fits.items()}
    for name, about in abouts.items():
        for option, fix in about.get("unseen_options", {}).items():
            for other, others in abouts.items():
                given = (str(each["options"].get(option)) for each in (about, others))
                if len({text.replace(" ", "").lstrip("~") for text in given}) > 1:
                    raise InputError(
                        f"compare: {name} and {other} differ in {option}, which their {criterion} "
                        f"cannot see: it is the same whatever that is. Fit both again with {fix}."
                    )


def _criterion(name: str, fit: FitTables) -> str:
    if fit.manifest["kind"] != "fit":
        raise InputError(f"compare: {name} holds a {fit.manifest['kind']}, not a fit.")
    if fit.manifest["format_version"] < 2:
        raise InputError(
            f"compare: {name} was fitted by an earlier simbench, which did not record its "
            "observations. Fit it again."
        )
    if fit.status in ("failed", "skipped"):
        raise InputError(
            f"compare: {name} has no estimates, since its status is {fit.status}. Leave it out."
        )
    for criterion in _CRITERIA:
        if criterion in fit.estimates["quantity"]:
            return criterion
    raise InputError(
        f"compare: {name} has neither AIC nor LOO, since {fit.manifest['fit']['estimator']} gives "
        "no likelihood for each observation in this model. Compare such methods in a study."
    )


def _observations(fit: FitTables) -> tuple[str, int]:
    about = fit.manifest["fit"]
    return about["observations"] or about["data_sha256"], 0 if fit.pointwise is None else len(
        fit.pointwise
    )


def _error(fit: FitTables, best: FitTables) -> float | None:
    """Of a difference in LOO, from its terms (Vehtari, Gelman and Gabry 2017). AIC has none."""
    if fit.pointwise is None or best.pointwise is None or len(fit.pointwise) < 2:
        return None
    differences = (fit.pointwise["elpd"] - best.pointwise["elpd"]).to_numpy()
    return float(differences.std(ddof=1) * len(differences) ** 0.5)


def _caution(fit: FitTables) -> str | None:
    cautions = ["it did not converge"] if fit.status == "unconverged" else []
    if (fit.fits["pareto_k"][0] or 0) > MAX_PARETO_K:
        cautions.append(f"Pareto k is above {MAX_PARETO_K}, so its LOO is unreliable")
    if fit.warnings:
        lacks_fit = any(warning.startswith("Lack of fit") for warning in fit.warnings)
        cautions.append("it does not fit the data" if lacks_fit else "it has warnings")
    return "; ".join(cautions) or None
