import formulaic
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simbench import InputError, Survey
from simbench.inference import build_design, formula_columns

_rng = np.random.default_rng(0)
TABLE = pl.DataFrame(
    {
        **{name: _rng.uniform(1, 3, 24) for name in "abc"},
        "f": ["pool", "riffle", "run"] * 8,
        "g": ["day"] * 12 + ["night"] * 12,
        "site": [4, 4, 9, 2] * 6,
    }
)


def design(formula, table=TABLE, fitted=None):
    return build_design(formula, Survey(table, "pools.csv"), fitted)


@pytest.mark.parametrize(
    "formula",
    [
        "a * b + scale(c) + I(a**2)",
        "(a + b + c)**2 - a:b",
        "a * f + g",
        "f * g",
        "a + a:f",
        "a:f",
        "0 + f + g",
        "f / a",
        "log(a):center(b) - 1",
        "1",
    ],
)
def test_matrix_equals_formulaic(formula):
    ours = design(formula).matrix
    theirs = formulaic.model_matrix(formula, TABLE.to_pandas()).to_numpy()
    assert ours.shape == theirs.shape
    assert all(np.isclose(ours, column[:, None]).all(axis=0).any() for column in theirs.T)


def test_terms_are_labelled_as_written_and_interactions_know_their_parents():
    built = design("~ scale(b):a + a + I(c^2) + scale( b ) + I(site == 9) + f")
    assert built.names == (
        "Intercept", "a", "I(c^2)", "scale( b )", "I(site == 9)", "f[riffle]", "f[run]",
        "scale(b):a",
    )  # fmt: skip
    assert np.argwhere(built.parents).tolist() == [[7, 1], [7, 3]]
    np.testing.assert_allclose(built.matrix[:, 2], TABLE["c"] ** 2)
    assert built.matrix[:4, 4].tolist() == [0, 0, 1, 0]


def test_scale_comes_from_the_fitted_rows():
    table = pl.DataFrame({"x": [1.0, 2.0, 3.0, 12.0]})
    built = design("scale(x)", table, np.array([True, True, True, False]))
    assert built.matrix[:, 1].tolist() == [-1, 0, 1, 10]


def test_groupings_offsets_and_quoted_names():
    table = TABLE.rename({"a": "depth (m)"})
    built = design("`depth (m)` + offset(log(b)) + (1 | g/site)", table, np.arange(24) >= 2)
    assert built.names == ("Intercept", "depth (m)")
    np.testing.assert_allclose(built.offset, np.log(TABLE["b"]))
    assert built.groups["g:site"][[0, 1, 2, 3, 12]].tolist() == [2, 2, 0, 1, 3]
    assert list(built.groups) == ["g", "g:site"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("scael(a)", 'Did you mean "scale"'),
        ("I(__import__('os').getcwd())", "use only columns"),
        ("I(a.__class__)  b", 'before "b"'),
        ("open(a)", "not a function of formulas"),
        ("I([a for a in b])", "not arithmetic"),
        ("y ~ a", "Leave out the response"),
        ("(a | site)", "random slopes"),
        ("(1 + a | site)", "random slopes"),
        ("a +", "at the end"),
        ("a^2", "inside I"),
        ("scale(a", r'"\)"'),
        ("0", "Keep the intercept"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "over 200 terms"),
    ],
)
def test_bad_formulas_name_the_fix(formula, message):
    with pytest.raises(ValueError, match=message):
        formula_columns(formula)


@given(
    st.lists(st.sampled_from([*"ab01+-*/:^()|~`, .'", "I(", "scale(", "**", "é", "²"]), max_size=12)
)
def test_any_text_parses_or_is_refused(pieces):
    text = "".join(pieces)
    try:
        columns = formula_columns(text)
    except ValueError as error:
        columns = []
        assert str(error)[0] in '"ABCDEFGHIJKLMNOPQRSTUVWXYZ'  # noqa: PT017
    assert all(column in text for column in columns)


@pytest.mark.parametrize(
    ("formula", "column", "message"),
    [
        ("x", ["1.5", "deep", "2"], r'row 2: x is "deep".*factor\(x\)'),
        ("x", [1.0, None, 2.0], "row 2: x is empty"),
        ("scale(log(x))", [1.0, 0.0, 2.0], r"row 2: scale\(log\(x\)\) has no finite value"),
        ("x", ["pool", "run", "glide"], 'row 3: x is "glide", a level that no fitted row has'),
        ("x", ["pool", "pool", "pool"], 'only the level "pool"'),
        ("(1 | x)", ["a", None, "b"], "row 2: x is empty"),
    ],
)
def test_bad_covariates_name_the_row(formula, column, message):
    with pytest.raises(InputError, match=message):
        design(formula, pl.DataFrame({"x": column}), np.array([True, True, False]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + b + c + I(a - 2 * b)", "is a combination of a, b over"),
        ("a + I(b > 0)", r"I\(b > 0\) is constant"),
        ("scale(0 * b)", "is constant"),
    ],
)
def test_effects_that_cannot_be_told_apart_are_named(formula, message):
    with pytest.raises(InputError, match=message):
        design(formula).refuse_unidentified("pools.csv")
