import polars as pl
import pytest
from polars.testing import assert_frame_equal

import simbench
from simbench import InputError

BIRDS = {"engine": "mle", "time_breaks": [0, 1, 2, 3]}
POOLS = """\
    pool,region,count,marked,recaptured,unmarked
    007,north,21,18,9,8
    008,north,17,,,
    009,south,12,10,4,5
    010,south,5,,,
"""


def birds(header="species"):
    """Wrens at all 8 surveys and robins at 2. Each has 7 rows, and a chance of 7/8."""
    times = [0.5, 0.6, 0.7, 0.8, 1.5, 1.6, 2.5]
    found = [(survey, "wren") for survey in range(8)] + [(0, "robin"), (5, "robin")]
    rows = [(*each, time) for each in found for time in times]
    return pl.DataFrame(rows, ["survey", header, "time"], orient="row")


def estimates(fit, quantity, key):
    return dict(fit.estimates.filter(quantity=quantity).select(key, "estimate").rows())


def test_where_keeps_only_its_rows_under_their_labels(project):
    fit = simbench.fit(project("pools.csv", POOLS), "raw_count", where={"REGION": "south"})
    assert estimates(fit, "N_pred", "label") == {"010": 5}
    assert estimates(fit, "N_train", "label") == {"009": 12}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"region": "nort"}}, 'has the region "nort". Did you mean "north"'),
        ({"where": {"region": []}}, "no value is given for region"),
        ({"by": "regoin"}, '--by: .* no column "regoin". Did you mean "region"'),
    ],
)
def test_a_wrong_column_or_value_is_named(project, options, message):
    with pytest.raises(InputError, match=message):
        simbench.fit(project("pools.csv", POOLS), "raw_count", **options)


@pytest.mark.slow
def test_one_bad_group_fails_alone_and_the_folder_reopens(project, tmp_path):
    path = project("pools.csv", POOLS + "    011,west,-3,,,")
    fit = simbench.fit(path, "raw_count", by="region", workers=1, out=tmp_path / "fit")
    opened = simbench.load(tmp_path / "fit")
    assert_frame_equal(opened.estimates, fit.estimates)
    statuses = {name: group.status for name, group in opened.groups.items()}
    assert statuses == {"north": "ok", "south": "ok", "west": "failed"}
    assert 'row 5: count is "-3"' in opened.groups["west"].fits["message"][0]
    assert estimates(opened, "N_pred", "group") == {"north": 17, "south": 5}


@pytest.mark.slow
def test_species_are_warned_of_when_pooled_and_get_their_zeros_on_any_number_of_workers():
    pooled = simbench.fit(birds(), "time_to_detection", options=BIRDS)
    assert "--by species" in pooled.warnings[0]
    one, two = (
        simbench.fit(birds(), "time_to_detection", options=BIRDS, by="species", workers=workers)
        for workers in (1, 2)
    )
    assert estimates(one, "lambda", "group") == pytest.approx({"wren": 8, "robin": 2}, rel=1e-3)
    assert_frame_equal(one.estimates, two.estimates, check_exact=True)


@pytest.mark.slow
def test_zeros_that_rest_on_a_guess_are_a_warning_of_the_fit():
    fit = simbench.fit(birds("laji"), "time_to_detection", options=BIRDS, where={"laji": "robin"})
    assert fit.estimates.filter(quantity="lambda")["estimate"][0] == pytest.approx(2, rel=1e-3)
    assert '(6) count as 0, as if "laji" were a species' in fit.warnings[0]
