import pytest
from hypothesis import given
from hypothesis import strategies as st

from simbench import InputError
from simbench.study.plan import load_study

SCENARIO = '[scenario]\nuse = "double_sampling"\n'
GOOD = SCENARIO + "[cells.a]\n[estimators.external]\n"


def test_cells_cross_the_grid_and_estimators_can_differ_by_cell(study_file):
    path = study_file(
        SCENARIO
        + """count_concentration = 5
        [cells.plain]
        count_concentration = "none"
        [cells.noisy]
        [grid]
        n_train = [25, 50]
        capture_beta = [[20, 80]]
        [estimators.fast]
        use = "external"
        by_cell.noisy.selection = false
        [estimators.integrated]
        cells = ["plain"]
        """
    )
    study = load_study(path)
    assert study.baseline == "fast"
    assert [(p.cell.label, p.label, p.estimator.plugin.selection) for p in study.pairings] == [
        ("plain/capture_beta=20:80/n_train=25", "fast", True),
        ("plain/capture_beta=20:80/n_train=25", "integrated", True),
        ("plain/capture_beta=20:80/n_train=50", "fast", True),
        ("plain/capture_beta=20:80/n_train=50", "integrated", True),
        ("noisy/capture_beta=20:80/n_train=25", "fast", False),
        ("noisy/capture_beta=20:80/n_train=50", "fast", False),
    ]
    scenarios = [cell.scenario.plugin for cell in study.cells]
    assert [(s.n_train, s.count_concentration) for s in scenarios] == [
        (25, None),
        (50, None),
        (25, 5),
        (50, 5),
    ]

    part = load_study(path, cells=["plain"], estimators=["integrated"], replicates=3, seed=0)
    assert (len(part.pairings), part.baseline, part.replicates, part.seed) == (
        2,
        "integrated",
        3,
        0,
    )


def test_without_cells_or_grid_there_is_one_cell(study_file):
    assert len(load_study(study_file(SCENARIO + "[estimators.external]")).cells) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows_are_read(tmp_path, encoding):
    path = tmp_path / "study.toml"
    path.write_bytes(('description = "Rivière"\n' + GOOD).replace("\n", "\r\n").encode(encoding))
    assert load_study(path).description == "Rivière"


def in_cell(line):
    return GOOD.replace("[cells.a]", f"[cells.a]\n{line}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("replicate = 3\n" + GOOD, 'unknown key "replicate". Did you mean "replicates"?'),
        (
            "replicates = 0\n" + GOOD,
            "replicates cannot be 0. It should be greater than or equal to 1",
        ),
        ('baseline = "extrnal"\n' + GOOD, 'Did you mean "external"?'),
        (SCENARIO, 'the key "estimators" is missing'),
        ("[scenario]\n[estimators.external]", '[scenario]: name the scenario with use = "NAME"'),
        (GOOD.replace("double_s", "doubles"), '[scenario]: unknown scenario "doublesampling". Did'),
        (GOOD + "[estimators.integratd]", '[estimators.integratd]: unknown estimator "integratd"'),
        (
            in_cell("recapture_multipler = 0.5"),
            '[cells.a]: unknown parameter "recapture_multipler". '
            'Did you mean "recapture_multiplier"?',
        ),
        (in_cell("double_count_prob = 1.5"), "[cells.a]: double_count_prob cannot be 1.5"),
        (in_cell("n_train = true"), "n_train cannot be true. It should be a valid integer"),
        (in_cell("site_sd = nan"), "site_sd cannot be NaN"),
        (in_cell("capture_beta = [1]"), "needs more entries"),
        (in_cell("capture_beta = [1, -1]"), "Each entry should be greater than 0"),
        (in_cell('capture_model = "MB"'), "'M0', 'Mt' or 'Mb'"),
        (
            in_cell("recapture_multiplier = 0.5"),
            "[cells.a]: recapture_multiplier does nothing under Mt",
        ),
        (in_cell("n_train = 5") + "[grid]\nn_train = [1]", "[cells.a]: n_train is in [grid] too"),
        (GOOD + "[grid]\nn_train = [5, -5]", "[grid]: n_train cannot be -5"),
        (GOOD + "[grid]\nn_train = []", "[grid]: n_train needs at least one value"),
        (GOOD + "[grid]\nn_train = 5", "[grid]: n_train cannot be 5. It should be a list"),
        (
            GOOD + "[grid]\n" + "".join(f"k{i} = {list(range(10))}\n" for i in range(9)),
            "1,000,000,000 cells",
        ),
        (GOOD + "selecton = false", '[estimators.external]: unknown option "selecton"'),
        (GOOD + "by_cell.a.ess = 5", "[estimators.external.by_cell.a]: ess cannot be 5"),
        (GOOD + 'cells = ["b"]', '[estimators.external]: unknown cell "b"'),
        (GOOD + 'detection = "x1 +"', "Put a column's name at the end"),
        (GOOD + 'detection = "x1 + (1 | sites)"', 'uses "sites", which is not a column'),
        (
            GOOD + "[estimators.mean]",
            '"mean" reads sample surveys, but the scenario "double_sampling"',
        ),
        (GOOD + "selection = no", "line 6"),
    ],
)
def test_mistakes_are_refused_with_the_place_and_the_fix(study_file, text, message):
    with pytest.raises(InputError) as caught:
        load_study(study_file(text))
    assert "study.toml" in str(caught.value)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("study", "arguments", "message"),
    [
        ("blokG", {}, 'Did you mean "block'),
        ("blockG", {"cells": ["s7"]}, '--cells: unknown cell "s7"'),
        ("blockG", {"estimators": ["x"]}, "--estimators: .* Choose from: integrated, external"),
        ("blockG", {"replicates": -1}, "--replicates: replicates cannot be -1"),
    ],
)
def test_bad_arguments_are_refused(study, arguments, message):
    with pytest.raises(InputError, match=message):
        load_study(study, **arguments)


KEYS = st.sampled_from(
    ["use", "n_train", "capture_beta", "cells", "by_cell", "s6", "integrated", ""]
)
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | KEYS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=5,
)
TOP = ["replicates", "seed", "baseline", "scenario", "cells", "grid", "estimators", "time_limit"]


@given(st.dictionaries(st.sampled_from(TOP), VALUES, max_size=2))
def test_any_values_make_a_study_or_are_refused(changes):
    keys = {"scenario": {"use": "double_sampling"}, "estimators": {"integrated": {}}}
    try:
        study = load_study(keys | changes)
    except InputError as error:
        assert str(error).startswith("the study")  # noqa: PT017
    else:
        assert study.pairings
