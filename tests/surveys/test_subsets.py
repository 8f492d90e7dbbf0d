import pytest

from simbench import POINT_COUNT, REPEATED_COUNT, InputError, PointCountLayout
from simbench.surveys.field_data import read_survey
from simbench.surveys.repeated_count import RepeatedCountLayout
from simbench.surveys.subsets import subset


@pytest.fixture
def take(project):
    """Sheets are written with a space between rows."""

    def take(sheet, column, *values):
        path = project("sheet.csv", sheet.replace(" ", "\n"))
        is_birds = sheet.startswith("survey")
        options = PointCountLayout() if is_birds else RepeatedCountLayout()
        survey = read_survey(
            path, POINT_COUNT if is_birds else REPEATED_COUNT, needs={}, columns={}
        )
        rows, notes = subset(survey, options.layout_of(survey, []), column, list(values), "--where")
        text = rows.table.select(survey.file_columns).write_csv(include_header=False)
        return " ".join(text.split()), notes, list(rows.doubts)

    return take


@pytest.mark.parametrize(
    ("sheet", "expected"),
    [
        ("site,visit,species,count A,1,W,1 A,2,R,3 B,1,,0 B,2,,", "A,1,R,0 A,2,R,3 B,1,R,0 B,2,R,"),
        ("site,kerta,species,count A,1,W,1 A,2,W,2 A,2,R,3", "A,1,R,0 A,2,R,3"),
        ("site,day,species,count A,130,W,1 A,140,R,3", "A,130,R,0 A,140,R,3"),
        ("site,visit,at,species,count A,1,07:00,W,1 A,1,07:05,R,1", "A,1,07:05,R,1"),
        ("site,species,count A,R,3 A,R,0 B,W,3 B,W,1", "A,R,3 A,R,0 B,R,0 B,R,0"),
        ("site,year,visit,species,count A,19,1,R,1 A,20,1,W,3", "A,19,1,R,1 A,20,1,R,0"),
        ("site,species,y1,y2 A,R,1,1 B,W,2, B,X,1,2 C,W,1,", "A,R,1,1 B,R,0,0 C,R,0,"),
        ("id,site,species,y1 1,A,R,1 2,A,W,1 3,B,W,2 4,B,X,1", "1,A,R,1 3,B,R,0"),
        ("sample,site,species,y1 1,A,R,1 2,A,W,1 3,B,W,2 4,B,X,1", "1,A,R,1 3,B,R,0"),
        ("paikka,species,y1 1,R,1 1,W,1 2,W,2", "1,R,1 2,R,0"),
        ("latin,pt,species,y1 r,a,R,1 w,a,W,1 w,b,W,2", "r,a,R,1 r,b,R,0"),
        ("site,round,species,y1 A,1,R,1 A,1,W,1 A,2,W,2", "A,1,R,1 A,2,R,0"),
        ("survey,species,time 1,R,1 1,W,4 2,W,2 2,W,3 3,,", "1,R,1 2,R, 3,R,"),
        ("survey,species,time,count 1,R,1,2 2,W,2,3", "1,R,1,2 2,R,,0"),
    ],
)
def test_each_survey_that_missed_a_species_is_one_zero(take, sheet, expected):
    rows, _, doubts = take(sheet, "species", "R")
    assert (rows, doubts) == (expected, [])


def test_a_column_that_is_empty_where_nothing_was_seen_is_a_species(take):
    rows, notes, doubts = take("survey,laji,time 1,R,1 1,W,2 2,W,2 3,,", "laji", "R")
    assert (rows, doubts) == ("1,R,1 2,R, 3,R,", [])
    assert notes == ["Surveys with no row for R (2) count as 0."]


@pytest.mark.parametrize(
    ("sheet", "value", "expected"),
    [
        ("site,vuosi,count A,2019,1 A,2020,3 B,2019,4", "2020", "A,2020,3"),
        ("site,region,count 1,N,1 2,N,3 1,S,4", "S", "1,S,4"),
        ("site,alue,count A,N,1 A,N,3 B,S,4", "S", "B,S,4"),
        ("site,sky,visit,count A,sun,1,1 A,rain,2,2 B,sun,1,3", "rain", "A,rain,2,2"),
        ("site,region,y1 1,N,1 2,N,2 1,S,4", "S", "1,S,4"),
        ("site,tree_species,y1 1,oak,1 2,oak,2 3,ash,4", "ash", "3,ash,4"),
        ("site,age,y1 1,old,1 2,old,2 3,young,4", "young", "3,young,4"),
        ("survey,year,time 1,2019,1 2,2019,3 1,2020,4", "2020", "1,2020,4"),
        ("survey,alue,time 1,N,1 1,N,2 2,S,4 3,,", "S", "2,S,4"),
    ],
)
def test_a_time_or_a_place_invents_no_zeros(take, sheet, value, expected):
    rows, _, doubts = take(sheet, sheet.split(",")[1], value)
    assert (rows, doubts) == (expected, [])


@pytest.mark.parametrize(
    ("sheet", "expected", "words"),
    [
        ("site,x,count A,W,1 A,W,2 A,R,3 A,R,0 B,W,4 B,W,2", "A,R,3 A,R,0", "are left out"),
        ("site,visit,x,count A,1,W,0 A,1,R,3 B,1,W,4", "A,1,R,3", "are left out"),
        ("site,visit,x,count A,1,W,1 A,1,R,3 B,1,W,4", "A,1,R,3 B,1,R,0", "count as 0, as if"),
        ("site,x,y1 A,R,1 A,W,1 B,W,2 B,X,1", "A,R,1 B,R,0", "count as 0, as if"),
        ("survey,x,time 1,R,1 1,W,2 2,W,2", "1,R,1 2,R,", "count as 0, as if"),
    ],
)
def test_a_column_that_could_be_a_species_or_a_season_is_warned_of(take, sheet, expected, words):
    rows, _, [doubt] = take(sheet, "x", "R")
    assert rows == expected
    assert words in doubt


def test_visits_that_cannot_be_told_apart_are_refused(take):
    with pytest.raises(InputError, match=r'row 1: no column says which visit.*column "visit"'):
        take("site,species,count A,W,1 A,W,2 A,R,3", "species", "R")


@pytest.mark.parametrize("slip", ["WREN", "Wren."])
def test_another_spelling_of_the_species_is_refused_and_not_read_as_a_zero(take, slip):
    with pytest.raises(InputError, match=f'row 2: species is "{slip}", but an earlier row'):
        take(f"survey,species,time 1,Wren,1 2,{slip},2", "species", "Wren")


def test_animals_of_no_species_are_said_to_be_left_out(take):
    notes = take("survey,species,time 1,R,1 1,,2 2,,", "species", "R")[1]
    assert "Rows with no species (1) are left out." in notes


def test_several_values_are_taken_together(take):
    rows = take("survey,species,time 1,R,1 2,W,2 3,X,3", "species", "R", "W")[0]
    assert rows == "1,R,1 2,W,2 3,R,"


def test_a_year_with_and_without_a_decimal_point_is_one_year(take):
    rows = take("site,year,count A,2019,1 B,2019.0,2 B,2020,3", "year", "2019")[0]
    assert rows == "A,2019.0,1 B,2019.0,2"
