import numpy as np
import pytest

from simbench import POINT_COUNT, InputError, PointCount, PointCountLayout
from simbench.plugins.settings import validate
from simbench.surveys.field_data import read_survey

LONG = "survey,time,distance\nA,0.5,10\nA,3,60\nB,,\nC,9.5,120\nC,4,50\n"
EXACT = {"duration": 10, "w": 150}
BINNED = {"time_breaks": [0, 3, 10], "distance_breaks": [0, 50, 150]}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "birds.csv").write_text(text)
        layout = validate(PointCountLayout, options, noun="option", place=lambda _: "--set")
        survey = read_survey(path, POINT_COUNT, needs=layout.layout_columns(), columns={})
        return PointCount.read(survey, layout, distances=True)

    return read


def detections(data):
    rows = np.column_stack([data.survey, data.time, data.distance])
    return sorted(rows.repeat(data.count.astype(int), axis=0).tolist())


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (LONG, BINNED),
        ("a,b,c,d\n1,1,0,0\n0,0,0,0\n0,0,1,1\n", BINNED | {"counts": [["a", "b"], ["c", "d"]]}),
        (
            "Survey,Time,Distance,Count\nA,1,near,1\nA,1,far,1\nB,2,far,0\nC,2,near,1\nC,2,far,1\n",
            BINNED | {"time_labels": [1, 2], "distance_labels": ["near", "far"]},
        ),
        (
            "survey,time_from,time_to,distance_from,distance_to,duration,w\nA,0,3,0,50,10,150\n"
            "A,0,3,50,150,10,150\nB,,,,,10,150\nC,3,10,0,50,10,150\nC,3,10,50,150,10,150\n",
            {},
        ),
    ],
)
def test_layouts_agree_and_keep_empty_surveys(read, text, options):
    data = read(text, **options)
    expected = [[0, 0, 3, 0, 50], [0, 0, 3, 50, 150], [2, 3, 10, 0, 50], [2, 3, 10, 50, 150]]
    assert detections(data) == expected
    assert (data.totals.tolist(), data.duration, data.w) == ([2, 0, 2], 10, 150)


def test_truncation_keeps_a_survey_that_it_empties(read):
    data = read(LONG, duration=3, w=60, truncate=True)
    assert (data.totals.tolist(), data.left_out) == ([2, 0, 0], 2)


def test_an_open_band_makes_w_the_last_finite_break(read):
    data = read(LONG, duration=10, distance_breaks=[0, 50, 100, np.inf])
    assert (data.w, data.is_open, data.distance[2].tolist()) == (100, True, [100, np.inf])


CODED = "survey,time,distance\n" + "".join(f"{i},{{{i % 2}}},{i}.5\n" for i in range(20))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG, {"time_breaks": [0, 5, 3]}, "Breaks must increase, but 3 follows 5"),
        (LONG, {"time_breaks": [3, 5, 10]}, "first break should be 0"),
        (LONG, {"time_breaks": [0, 3], "w": 150}, r"2 detections have a time .*row 4.*truncate"),
        (LONG, {"duration": 10, "w": 100}, r"1 detection has a distance beyond w = 100.*truncate"),
        (LONG, {"duration": 10}, "radius is not known. Set w"),
        (LONG, BINNED | {"w": 70}, "w falls between"),
        (LONG, BINNED | {"counts": ["a", "b"]}, "2 intervals by 2 bands"),
        (LONG + "D,2,\n", EXACT, "row 6: this detection has no distance"),
        (LONG + "D,,20\n", EXACT, "row 6: this detection has no time"),
        (LONG + "D,-1,20\n", EXACT, 'row 6: time is "-1", but it cannot be negative'),
        (LONG + "D,1,near\n", EXACT, 'row 6: distance is "near".*distance_labels'),
        (LONG + ",1,20\n", EXACT, "row 6: survey is empty"),
        ("site,a\n1,2\n", EXACT, "--column survey=HEADER.*counts"),
        (CODED.format(3, 10), EXACT, "only 3, 10, which look like intervals. Set time_breaks"),
        (CODED.format(1, 2), BINNED, r"time_labels = \[1, 2\]"),
        (CODED.format(0, 3), BINNED, r"time_labels = \[0, 3\]"),
    ],
)
def test_mistakes_are_refused_with_the_fix(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
