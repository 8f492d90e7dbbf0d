"""Whether the captures look as the model says that they should."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from simbench import Captures, Curve, Estimate, Floats, inference

_FAULTS = {
    "between animals": "The numbers of captures differ between animals more than the model allows",
    "by occasion": "The chance of capture differs between occasions more than the model allows",
    "recaptures": "The share of marked animals in the catches does not rise as it should",
}
_CURES = {
    "between animals": 'If animals differ, N is too low: try capture_model = "Mh" or "chao". Trap '
    'shyness does this too: try "Mb".',
    "by occasion": 'Try capture_model = "Mt"; or "Mb", if the catches fall or rise steadily.',
    "recaptures": "Marks may be lost, or the population may not be closed.",
}


def misfits(
    data: Captures, name: str, n: float, chances: Floats, shares: Floats
) -> tuple[dict[str, float], list[str]]:
    """p-values and warnings. `chances` is shaped (classes, 4, occasions), as in the likelihood."""
    found = {}
    left = (n - data.removed).clip(min=1)  # the animals that can be caught on each occasion
    if data.frequencies is not None and name != "chao":
        expected = data.animals * _shares_by_captures(data, chances, shares)
        fitted = {"Mh": 3, "Mb": 1}.get(name, 1)
        found["between animals"] = inference.pearson_p(data.frequencies, expected, fitted)
    if data.caught is not None and name in ("M0", "Mh"):
        found["by occasion"] = _alike_p(data.caught, left, chances, shares)
    if data.marked is not None and data.recaptured is not None:
        if name == "Mb":
            found["by occasion"] = _alike_p(data.recaptured, data.marked, chances[:, 2:], shares)
        elif name in ("M0", "Mt", "schnabel") and data.occasions > 2:
            expected = np.asarray(data.caught) * data.marked / left
            variance = expected * (1 - data.marked / left) * (1 - np.asarray(data.caught) / left)
            squares = ((data.recaptured - expected) ** 2 / variance.clip(min=1)).sum()
            found["recaptures"] = float(special.chdtrc(data.occasions - 2, squares))
    return found, inference.misfit_warnings(found, _CURES, _FAULTS)


def frequency_check(data: Captures, chances: Floats, shares: Floats) -> Iterator[Curve]:
    """How many animals were caught once, twice and so on, beside what the model predicts."""
    if data.frequencies is not None:
        share = _shares_by_captures(data, chances, shares).clip(0, 1)
        low, high = np.ceil(np.nan_to_num(special.bdtrik([[0.025], [0.975]], data.animals, share)))
        fitted = Estimate(data.animals * share, intervals={95: (low, high)})
        times = [str(n) for n in range(1, data.occasions + 1)]
        yield Curve(
            "Captures of each animal", "Times caught", "Animals", times, fitted, data.frequencies
        )


def _shares_by_captures(data: Captures, chances: Floats, shares: Floats) -> Floats:
    """Of the animals that are caught at all, the shares caught once, twice and so on."""
    times = np.eye(data.occasions + 1)[0] * shares[:, None]  # by class and captures so far
    ended, loss = np.zeros_like(times), 0.0
    if data.lost is not None:
        loss = np.asarray(data.weights)[data.lost].sum() / data.captures
    for p, c in zip(chances[:, 0].T, chances[:, 2].T, strict=True):
        moved = times * np.column_stack([p, *[c] * data.occasions])
        times += (1 - loss) * np.roll(moved, 1, axis=1) - moved
        ended += loss * np.roll(moved, 1, axis=1)
    caught = (times + ended)[:, 1:].sum(axis=0)
    return np.asarray(caught / caught.sum())


def _alike_p(caught: Floats, at_risk: Floats, chances: Floats, shares: Floats) -> float:
    """Pearson's test that one chance of capture holds on every occasion."""
    if (df := (at_risk > 0).sum() - 1) < 1:
        return 1.0
    expected = at_risk * caught.sum() / at_risk.sum()
    variance = at_risk * (shares @ (chances[:, 0, 0] * chances[:, 1, 0]))
    return float(special.chdtrc(df, ((caught - expected) ** 2 / variance.clip(min=1)).sum()))
