import pytest

import simbench
from simbench import InputError


def simulate(rng):
    return {"y": rng.normal(size=3)}, {"mu": 1}


def total(survey, a=1.0, b=0, weights: tuple[float, ...] = (0.0,), anything=None):
    return {"mu": a + b + sum(weights) + (anything or 0)}


def answers(options, **arguments):
    study = {"replicates": 1, "scenario": {"use": "simulate"}, "estimators": {"total": options}}
    results = simbench.run(study, plugins=[simulate, total], workers=1, **arguments)
    return dict(results.estimates.select("estimator", "estimate").rows())


def test_lists_of_single_values_are_crossed():
    assert answers({"a": [0.5, 2], "b": [10, 20]}) == {
        "total/a=0.5/b=10": 10.5,
        "total/a=0.5/b=20": 20.5,
        "total/a=2/b=10": 12,
        "total/a=2/b=20": 22,
    }
    assert len(answers({"a": [1, 2]}, estimators=["total"])) == 2
    assert answers({"a": [1, 2]}, estimators=["total/a=2"]) == {"total/a=2": 2}


def test_an_option_that_takes_a_list_keeps_it():
    assert answers({"weights": [2, 3]}) == {"total": 6}
    assert answers({"weights": [[2, 3], [7]]}) == {"total/weights=2:3": 6, "total/weights=7": 8}
    assert answers({"grid": {"anything": [1, 2]}}) == {"total/anything=1": 2, "total/anything=2": 3}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"a": [1, 1]}, "each only once"),
        ({"a": [1, "x"]}, 'a cannot be "x"'),
        ({"a": []}, r"a cannot be \[\]"),
        ({"a": 1, "grid": {"a": [1]}}, "in its grid too"),
        ({"grid": {"c": [1]}}, 'unknown option "c"'),
    ],
)
def test_a_bad_grid_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        answers(options)
