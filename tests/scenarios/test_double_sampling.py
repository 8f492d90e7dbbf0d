import numpy as np
import polars as pl
import pytest
from scipy import special, stats

from simbench.study.plan import load_study
from simbench_scenarios.generators.double_sampling import DoubleSampling

FLAT = dict.fromkeys(["beta_x1", "beta_x2", "beta_x4", "beta_x5", "beta_x1_x4", "site_sd"], 0.0)


def repeated_until_a_recapture(size, model, multiplier, rng):
    p1, p2 = rng.beta(4, 8, 2)
    p2 = p2 if model == "Mt" else p1
    while True:
        first = rng.random(size) < p1
        second = rng.random(size) < np.where(first, min(1, p2 * multiplier), p2)
        if (first & second).any():
            return first.sum(), (first & second).sum(), (second & ~first).sum()


@pytest.mark.parametrize(("model", "multiplier"), [("M0", 1), ("Mt", 1), ("Mb", 0.5), ("Mb", 3)])
def test_captures_match_a_fish_by_fish_simulation(model, multiplier, rng):
    simulation = DoubleSampling(
        n_train=8000, n_pred=0, abundance_mean=8, capture_beta=(4, 8),
        capture_model=model, recapture_multiplier=multiplier,
    ).simulate(rng)  # fmt: skip
    ours = simulation.survey.select("marked", "recaptured", "unmarked").to_numpy()
    sizes = simulation.truth["N_train"].value
    theirs = np.array([repeated_until_a_recapture(n, model, multiplier, rng) for n in sizes])
    moments = [np.column_stack([x, x**2, x * np.roll(x, 1, axis=1)]) for x in (ours, theirs)]
    assert ours[:, 1].min() == 1
    assert abs(stats.ttest_rel(*moments).statistic).max() < 4


def test_hopeless_captures_end_with_one_recapture(rng):
    survey = DoubleSampling(capture_beta=(0.001, 1e6)).simulate(rng).survey
    assert survey["recaptured"].drop_nulls().to_list() == [1] * 100


@pytest.mark.parametrize(("concentration", "double"), [(None, 0), (5, 0), (None, 0.2)])
def test_counts_have_the_closed_form_mean_and_variance(concentration, double, rng):
    simulation = DoubleSampling(
        n_train=1, n_pred=20_000, intercept=0.8, count_concentration=concentration,
        double_count_prob=double, **FLAT,
    ).simulate(rng)  # fmt: skip
    count = simulation.survey.filter(pl.col("marked").is_null())["count"].to_numpy()
    n, psi = simulation.truth["N_pred"].value, special.expit(0.8)
    # Two fish share a group with chance 1/3, and are then correlated by 1 / (B + 1).
    seen = n * psi * (1 - psi) * (1 + ((n - 1) / 3 / (concentration + 1) if concentration else 0))
    variance = (1 + double) ** 2 * seen + n * psi * double * (1 - double)
    z = (count - n * psi * (1 + double)) / np.sqrt(variance)
    assert z.mean() == pytest.approx(0, abs=0.03)
    assert z.var() == pytest.approx(1, abs=0.05)
    assert simulation.held_out.height == (count <= n).sum()


def test_detection_and_abundance_follow_the_specification(rng):
    scenario = DoubleSampling(n_train=20_000, n_pred=0, unobserved_sd=0.5)
    simulation = scenario.simulate(rng)
    x1, x2, x4, x5 = simulation.survey.select("x1", "x2", "x4", "x5").to_numpy().T
    fixed = x1 - x2 + 0.5 * x4 - 0.5 * x5 - 0.8 * x1 * x4
    noise = (special.logit(simulation.truth["psi_train"].value) - fixed).reshape(-1, 5)
    assert noise.var() == pytest.approx(0.3**2 + 0.5**2, rel=0.04)
    assert noise.var(axis=1, ddof=1).mean() == pytest.approx(0.5**2, rel=0.04)
    size = simulation.truth["N_train"].value
    assert (size.min(), size.mean(), size.var()) == pytest.approx((1, 61, 60 * 61), rel=0.06)
    assert set(simulation.survey.columns) == set(scenario.columns())


def test_the_blocks_are_table_2():
    def behaviour(multiplier):
        return {"capture_model": "Mb", "recapture_multiplier": multiplier}

    sizes = [{"n_train": 25}, {"n_train": 50}, {}]
    expected = [
        *sizes * 2,
        *({"count_concentration": b} for b in (20, 10, 5)),
        *({"double_count_prob": p} for p in (0.05, 0.1, 0.2)),
        *({"capture_beta": shapes} for shapes in ([20, 80], [50, 50], [80, 20])),
        *({"unobserved_sd": sd} for sd in (0.1, 0.3, 0.5)),
        *map(behaviour, (0.9, 0.7, 0.5) * 2),
    ]
    for i, block in enumerate("ABCDEFGH"):
        study = load_study(f"block{block}")
        numbers = ([6] if i > 1 else []) + [3 * i + 1, 3 * i + 2, 3 * i + 3]
        assert [cell.label for cell in study.cells] == [f"s{n}" for n in numbers]
        assert (study.replicates, len(study.pairings)) == (100, 3 * len(numbers))
        for pairing in study.pairings:
            number, estimator = int(pairing.cell.label[1:]), pairing.estimator.plugin
            assert pairing.cell.scenario.changed_settings == expected[number - 1]
            assert estimator.selection == (number > 3)
            assert estimator.capture_model == ("waic" if number > 21 else "Mt")


@pytest.mark.parametrize("chosen_by", ["abundance", "count"])
def test_chosen_units_come_from_the_top_share(chosen_by, rng):
    made = DoubleSampling(chosen_by=chosen_by, chosen_share=0.4).simulate(rng)
    train, size = made.survey["marked"].is_not_null().to_numpy(), np.zeros(300)
    size[train], size[~train] = made.truth["N_train"].values, made.truth["N_pred"].values
    score = size if chosen_by == "abundance" else made.survey["count"].to_numpy()
    assert train.sum() == 100
    assert score[train].min() >= np.sort(score)[-120]
    assert (made.truth["N_total"], made.truth["N_pred_total"]) == (size.sum(), size[~train].sum())


def test_uneven_fish_are_recaptured_as_when_each_is_followed(rng):
    scenario = DoubleSampling(fish_sd=1.0, capture_beta=(4e6, 6e6), abundance_mean=5000)
    survey = scenario.simulate(rng).survey
    chance = 1 / (1 + 1.5 * np.exp(rng.normal(size=500_000)))
    first, second = rng.random((2, len(chance))) < chance
    assert survey["recaptured"].sum() / survey["marked"].sum() == pytest.approx(
        second[first].mean(), abs=0.005
    )
