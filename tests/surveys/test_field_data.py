import polars as pl
import pytest

from simbench import DOUBLE_SAMPLING, DoubleSample, InputError, Survey
from simbench.surveys.field_data import read_survey

CLEAN = """site,depth,marked,recaptured,unmarked,count
Rivière,0.25,10,4,6,12
007,1.5,,,,3
7,0.75,7,7,0,5
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **columns):
        path = tmp_path / "pools.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        needs = {"depth": "detection", "site": "detection"}
        return read_survey(path, DOUBLE_SAMPLING, needs=needs, columns=columns)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("cp1252"),
        CLEAN.encode("utf-16-le"),
        "Snorkel survey, June 2019\nCrew:,A and B\n" + CLEAN,
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Snorkel survey,,,,,\n\n" + CLEAN,
        CLEAN.replace("\n", "\n,,,,,\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",,,,", ",NA,NA,NA,"),
        CLEAN.replace("count", "Count").replace("depth", "DEPTH"),
        CLEAN.replace(",12", ",12.0"),
        CLEAN.replace("\n", ",,\n"),
        "".join(f'"{i or ""}",{line}\n' for i, line in enumerate(CLEAN.splitlines())),
    ],
)
def test_files_as_people_save_them(read, content):
    survey = read(content)
    data = DoubleSample.read(survey)
    assert survey.labels("site") == ["Rivière", "007", "7"]
    assert survey.numbers("depth").tolist() == [0.25, 1.5, 0.75]
    assert (data.count.tolist(), data.train.tolist()) == ([12, 3, 5], [True, False, True])
    assert data.histories.tolist() == [[4, 6, 6], [7, 0, 0]]


def test_sites_that_look_like_one_number_stay_apart(read):
    survey = read(CLEAN.replace("Rivière", "1.1").replace("007", "1.10"))
    assert survey.labels("site") == ["1.1", "1.10", "7"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("7,7,0", "7,9,0"), "row 3: recaptured (9) is more than marked (7)"),
        (CLEAN.replace(",12", ",-1"), 'row 1: count is "-1", but a count is a whole number'),
        (CLEAN.replace(",12", ",1.5"), 'row 1: count is "1.5"'),
        (CLEAN.replace(",12", ",many"), 'row 1: count is "many", which is not a number'),
        (CLEAN.replace(",12", ",inf"), 'row 1: count is "inf"'),
        (CLEAN.replace(",12", ',"1,20"'), 'row 1: count is "1,20"'),
        (CLEAN.replace(",", ";").replace(".", ",").replace(";12", ";1.000"), "decimal commas"),
        (CLEAN.replace(",12", ",1e12"), "above the limit"),
        (CLEAN.replace(",12", ","), "row 1: count is empty"),
        (CLEAN.replace("10,4,6", "10,,6"), "row 1: recaptured is empty but marked is not"),
        (CLEAN.replace("10,4,6", ",,").replace("7,7,0", ",,"), "no row has a mark-recapture"),
        (CLEAN.replace("0.25", "0,25"), "row 1: it has 7 cells but the header has 6"),
        (CLEAN.replace("0.25,", ""), "row 1: it has 5 cells"),
        (CLEAN.replace("depth", "count"), '2 columns are headed "count"'),
        (CLEAN.replace("count", "snk"), "--column count=HEADER"),
        (CLEAN.replace("depth", "davg"), "--set detection="),
        (CLEAN.splitlines()[0], "there are no data"),
        (b"\x00\x01\x00\x00\x02", "not text"),
        ("", "there are no data"),
        (b"PK\x03\x04\x00\x00", "not an Excel workbook"),
    ],
)
def test_mistakes_name_the_row_and_the_column(read, content, message):
    with pytest.raises(InputError) as caught:
        read(content)
    assert "pools.csv" in str(caught.value)
    assert message in str(caught.value)


def test_errors_use_the_files_own_headers(read):
    with pytest.raises(InputError, match=r"recaps \(9\) is more than marked"):
        read(CLEAN.replace("recaptured", "recaps").replace("7,7,0", "7,9,0"), recaptured="recaps")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"cuont": "marked"}, 'unknown role "cuont". Did you mean "count"'),
        ({"count": "snk"}, "Correct --column count=snk"),
        ({"count": "marked"}, "cannot be both count and marked"),
    ],
)
def test_bad_mappings_are_refused(read, columns, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **columns)


@pytest.mark.parametrize("slip", ["Pool", "pool.", "\N{FULLWIDTH LATIN SMALL LETTER P}ool"])
def test_a_level_spelt_two_ways_is_refused(slip):
    survey = Survey(pl.DataFrame({"habitat": ["pool", "run", slip]}))
    with pytest.raises(InputError, match=r'row 3: habitat is .* an earlier row has "pool"'):
        survey.labels("habitat")


def test_mixed_encodings_are_refused(tmp_path):
    (path := tmp_path / "mixed.csv").write_bytes("site\né\n".encode() + "è\n".encode("cp1252"))
    with pytest.raises(InputError, match="line 3: this is neither"):
        read_survey(path, DOUBLE_SAMPLING, needs={}, columns={})


def test_a_row_of_totals_is_not_taken_for_a_unit(read):
    with pytest.raises(InputError, match='row 4: "Total" looks like a row of totals'):
        read(CLEAN + "Total,2.5,17,11,6,20\n")
    assert len(read(CLEAN + "Total,2.5,17,11,6,20\n" * 2)) == 5
