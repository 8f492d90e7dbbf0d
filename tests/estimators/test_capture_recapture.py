"""Closed populations, against the answers of MARK, Rcapture and FSA, and against a grid."""

import numpy as np
import polars as pl
import pytest
from scipy import special

import simbench

METHOD = "capture_recapture"


@pytest.mark.slow
def test_rabbits(fitted, reference):
    path = reference / "field/closed_rabbits.csv"
    got = fitted(path, METHOD, engine="mle", occasions=18)
    assert [got("N"), got("aic")] == pytest.approx([96.2588, 379.5941], abs=5e-4)
    assert got("p_det") == pytest.approx(0.081955, abs=1e-6)
    got = fitted(path, METHOD, engine="mle", occasions=18, capture_model="Mh")
    assert [got("N"), got("aic")] == pytest.approx([135.477, 369.6155], abs=2e-3)
    assert [got("share"), *got("p_class")] == pytest.approx([0.1548, 0.0360, 0.1795], abs=1e-4)


def test_hares_and_sunfish(fitted, reference):
    hares, sunfish = (reference / f"field/closed_{name}.csv" for name in ("hare", "sunfish"))
    assert fitted(hares, METHOD, capture_model="chao")("N") == pytest.approx(79.8, abs=0.05)
    assert fitted(sunfish, METHOD, capture_model="schnabel")("N") == pytest.approx(447.5, abs=0.05)
    got = fitted(sunfish, METHOD, capture_model="schnabel", add_one=True)
    assert got("N") == pytest.approx(430, abs=0.5)


def test_chapman(fitted):
    table = pl.DataFrame({"marked": 500, "caught": 149, "recaptured": 7})
    got = fitted(table, METHOD, capture_model="chapman")
    assert [got("N"), got("N", "sd")] == pytest.approx([9393, 3022], abs=0.5)


@pytest.mark.slow
def test_the_posterior_of_n_is_that_of_a_grid(fitted, rng):
    histories = rng.binomial(1, 0.25, (80, 5))
    histories = histories[histories.any(axis=1)]
    seen, captures = len(histories), histories.sum()
    n, logit = np.arange(seen, 400)[:, None], np.linspace(-5, 2, 1401)
    log_weight = special.gammaln(n) - special.gammaln(n - seen + 1) - (logit + 0.5) ** 2 / 5.12
    log_weight = log_weight + captures * logit - 5 * n * np.log1p(np.exp(logit))
    weight = special.softmax(log_weight).sum(axis=1)
    mean = weight @ n[:, 0]
    sd = np.sqrt(weight @ (n[:, 0] - mean) ** 2)
    got = fitted(pl.DataFrame(histories, [f"y{k}" for k in range(1, 6)]), METHOD)
    assert [got("N", "mean"), got("N", "sd")] == pytest.approx([mean, sd], abs=0.08 * sd)


def test_every_layout_gives_chaos_formula(fitted, project):
    texts = ["0110"] * 6 + ["0001"] * 9 + ["1000"] * 3 + ["1101"] * 2
    single = [(a, k + 1) for a, text in enumerate(texts) for k in range(4) if text[k] == "1"]
    for data in (
        project("histories.csv", "history\n" + "\n".join(texts)),
        pl.DataFrame([list(map(int, t)) for t in texts], ["y1", "y2", "y3", "y4"], orient="row"),
        pl.DataFrame({"times_caught": [1, 2, 3, 4], "animals": [12, 6, 2, 0]}),
        pl.DataFrame(single, ["animal", "occasion"], orient="row"),
    ):
        assert fitted(data, METHOD, capture_model="chao")("N") == 20 + 3 * 12**2 / (2 * 4 * 6)


@pytest.mark.parametrize("model", ["M0", "Mh", "chao", "chapman", "schnabel"])
def test_no_recaptures_give_no_number(fitted, model):
    table = pl.DataFrame({"history": ["1000", "0100", "0010", "0001"] * 5})
    got = fitted(table, METHOD, capture_model=model)
    assert got.status == "skipped"
    assert "No animal was caught twice" in got.fit.fits["message"][0]


def test_histories_that_lost_their_zeros_are_refused(fitted):
    with pytest.raises(simbench.InputError, match="leading zeros"):
        fitted(pl.DataFrame({"history": [1100, 110, 1, 1011]}), METHOD)
