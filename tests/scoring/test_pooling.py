import numpy as np
import polars as pl
import pytest

from simbench.scoring.pooling import compare, summarise


def table(metric, values):
    """Each row of `values` is a study, with a quantity of its own."""
    studies, replicates = values.shape
    return pl.DataFrame(
        {
            "quantity": np.repeat(np.arange(studies), replicates).astype(str),
            "replicate": np.tile(np.arange(replicates), studies),
            "metric": metric,
            "value": values.ravel(),
        }
    )


@pytest.mark.parametrize(
    ("metric", "as_score", "truth"),
    [
        ("bias", lambda x: x, 0.3),
        ("rmse", np.abs, np.hypot(0.3, 0.5)),
        ("geometric_bias", lambda x: 100 * np.expm1(x), 100 * np.expm1(0.3)),
    ],
)
def test_monte_carlo_errors_are_the_spread_over_repeated_studies(metric, as_score, truth, rng):
    error = rng.normal(0.3, 0.5, (1500, 100))
    scores, other = (
        table(metric, as_score(x)) for x in (error, error + rng.normal(0.1, 0.1, error.shape))
    )
    summary, difference = pl.DataFrame(summarise(scores)), pl.DataFrame(compare(other, scores))
    assert summary["value"].mean() == pytest.approx(truth, rel=0.015)
    assert summary["mcse"].mean() == pytest.approx(summary["value"].std(), rel=0.07)
    assert difference["mcse"].mean() == pytest.approx(difference["value"].std(), rel=0.07)
    assert difference["value"].min() > 0


def test_comparisons_use_only_replicates_that_both_have():
    scores, base = table("bias", np.array([[1.0, 2, 100]])), table("bias", np.array([[0.0, 0]]))
    (row,) = compare(scores, base)
    assert (row["value"], row["mcse"], row["n"]) == pytest.approx((1.5, 0.5, 2))


def test_one_replicate_has_no_monte_carlo_error():
    (row,) = summarise(table("bias", np.array([[1.0]])))
    assert (row["value"], row["mcse"]) == (1, None)
