"""Names and numbers as a reader would say them."""

import math
from collections.abc import Mapping, Sequence

# Quantities that many estimators share. A kind of survey's own descriptions come first.
_COMMON = {
    "aic": "AIC, for comparing fits; lower is better",
    "aicc": "AICc, for comparing fits; lower is better",
    "qaic": "AIC allowing for over-dispersion; lower is better",
    "delta_qaic": "QAIC less that of the best formula",
    "waic": "WAIC, for comparing fits; lower is better",
    "delta_waic": "WAIC less that of the best model",
    "dic": "DIC, for comparing fits; lower is better",
    "elpd_loo": "predictive score, for comparing fits; higher is better",
    "bayes_p": "check of the fit; a value near 0 or 1 is a poor fit",
    "fit_p": "p-value of each check of the fit; a small one is a poor fit",
    "c_hat": "over-dispersion; 1 is none",
    "size": "negative binomial size; smaller is more clumped",
    "log_size": "log of the negative binomial size",
    "dispersion": "variation in the share counted; 0 is none",
    "abundance": "effect on log abundance",
    "detection": "effect on the chance of detection (logits)",
    "occupancy": "effect on the chance of being occupied (logits)",
    "N_region": "total in the region (animals)",
    "stratum_density": "density in each stratum (animals a hectare)",
    "occupied_total": "number of the surveyed sites that are occupied",
    "model": "prediction of the data",
    "model_probability": "probability of each set of terms",
    "model_weight": "Akaike weight of each set of terms",
}
_ENDINGS = {
    "_sd": "sd of the random effects on {}",
    "_contrast": "differences in {} between levels",
}


def meaning(quantity: str, descriptions: Mapping[str, str]) -> str:
    """What a quantity is, or nothing if that is not known."""
    if known := descriptions.get(quantity) or _COMMON.get(quantity):
        return known
    for ending, words in _ENDINGS.items():
        if quantity.endswith(ending):
            return words.format(quantity.removesuffix(ending))
    return ""


def without_unit(words: str) -> tuple[str, str]:
    """From "total (animals)" to "total" and "animals"."""
    if words.endswith(")") and " (" in words:
        name, _, unit = words[:-1].rpartition(" (")
        return name, unit
    return words, ""


def number(value: float) -> str:
    """Three digits, or a whole number if that has more."""
    if not math.isfinite(value) or not 1e-4 <= abs(value) < 1e12:
        return f"{value:.3g}"
    if abs(value) >= 100 or value == round(value):
        return f"{value:,.0f}"
    return f"{value:.{2 - math.floor(math.log10(abs(value)))}f}"


def percent(value: float) -> str:
    return f"{value:,.0f}%" if abs(value) >= 9.95 else f"{round(value, 1) + 0.0:.1f}%"


def counted(times: int, noun: str) -> str:
    return f"{times:,} {noun}" if times == 1 else f"{times:,} {noun}s"


def listed(names: Sequence[str], last: str = "and", most: int = 8) -> str:
    """Such as "a, b and c"."""
    shown = [*names[:most], *([f"{len(names) - most:,} more"] if len(names) > most else [])]
    return f" {last} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def lower_first(text: str) -> str:
    """For the middle of a sentence. A name in capitals is left alone."""
    word = text.partition(" ")[0]
    return text[:1].lower() + text[1:] if word == "A" or word[1:].islower() else text
