import contextlib
import csv
import io

import openpyxl
import polars as pl
import pytest
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import simbench
from simbench import DOUBLE_SAMPLING, InputError, SurveyKind
from simbench.surveys.field_data import read_survey

ROWS = [
    ["site", "depth", "marked", "recaptured", "unmarked", "count"],
    ["007", 0.25, 10, 4, 6, 12.0],
    ["B", 1.5, None, None, None, 3],
]
ANY = SurveyKind(
    "table", {"n": "counts"}, check=lambda survey: survey.counts("n", most=10**6, allow_empty=True)
)
reusing_the_folder = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60
)


def workbook(path, **sheets):
    book = xlwt.Workbook() if path.suffix == ".xls" else openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name) if path.suffix == ".xls" else book.create_sheet(name)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell) if path.suffix == ".xls" else sheet.cell(i + 1, j + 1, cell)
    book.save(path)
    return path


def read(path, **options):
    return read_survey(path, DOUBLE_SAMPLING, needs={}, columns={}, **options).table


@pytest.mark.parametrize("suffix", [".xlsx", ".xls"])
def test_a_workbook_reads_like_the_clean_file(tmp_path, suffix):
    (clean := tmp_path / "clean.csv").write_text(
        "site,depth,marked,recaptured,unmarked,count\n007,0.25,10,4,6,12\nB,1.5,,,,3"
    )
    titled = [[], [None, "Snorkel survey"], [None, "Crew:", "A"], *([None, *row] for row in ROWS)]
    path = workbook(
        tmp_path / f"book{suffix}", notes=[["Wet", "day"], ["cold", "too"]], data=titled
    )
    assert read(path).equals(read(clean))


def test_two_sheets_of_data_need_a_choice(tmp_path):
    path = workbook(tmp_path / "book.xlsx", june=ROWS, july=ROWS[:2])
    with pytest.raises(InputError, match=r"june, july\. Name one with --sheet"):
        read(path)
    assert len(read(path, sheet="july")) == 1


@pytest.mark.parametrize("cell", ["#DIV/0!", "=A1+1"])
def test_a_cell_that_excel_could_not_work_out_is_not_read_as_empty(tmp_path, cell):
    path = workbook(tmp_path / "book.xlsx", data=[*ROWS, ["C", 1, cell, cell, cell, 5]])
    with pytest.raises(InputError, match=r"row 3: marked is .* not a number"):
        read(path)


def test_sizes_beyond_the_limits_are_refused(tmp_path):
    with (huge := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**10)
    pl.select(count=pl.repeat(1, 1_000_001)).write_parquet(long := tmp_path / "long.parquet")
    for path, message in ((huge, "limit of 200 MB"), (long, "over 1,000,000 rows")):
        with pytest.raises(InputError, match=message):
            read(path)


@pytest.mark.parametrize(
    ("estimator", "columns", "options"),
    [
        ("n_mixture", {"y1": [1, 10**12], "y2": [1, 1]}, {}),
        (
            "time_to_detection",
            {"a": [1, 10**12], "b": [1, 1]},
            {"counts": ["a", "b"], "time_breaks": [0, 1, 2]},
        ),
        ("augmented", {"count": [1, 10**12]}, {"published": "coho"}),
    ],
)
def test_a_vast_count_is_refused(estimator, columns, options):
    with pytest.raises(InputError, match=r"row 2: .* above the limit"):
        simbench.fit(pl.DataFrame(columns), estimator, options=options)


@reusing_the_folder
@given(
    rows=st.lists(
        st.tuples(
            st.from_regex(r"[A-Zé][a-z ,;\"]{0,4}x", fullmatch=True),
            st.integers(-9999, 9999).map(lambda n: n / 100),
            st.none() | st.integers(0, 5000),
        ),
        min_size=1,
        max_size=6,
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    empty=st.sampled_from(["", "NA"]),
    title=st.booleans(),
)
def test_any_way_of_saving_gives_the_same_values(
    tmp_path, rows, marks, encoding, ending, empty, title
):
    writer = csv.writer(text := io.StringIO(), delimiter=marks[0], lineterminator=ending)
    writer.writerows([["A title"], []] * title + [["site", "x", "N"]])
    writer.writerows(
        [s, str(x).replace(".", marks[1]), empty if n is None else n] for s, x, n in rows
    )
    (path := tmp_path / "any.csv").write_bytes(text.getvalue().encode(encoding))
    assert (
        read_survey(path, ANY, needs={}, columns={}).table.select("site", "x", "n").rows() == rows
    )


@reusing_the_folder
@given(st.binary(max_size=60) | st.text('n,;\t"\n\r 1.-#*^$', max_size=40).map(str.encode))
def test_any_bytes_are_read_or_refused_clearly(tmp_path, raw):
    (path := tmp_path / "any.csv").write_bytes(raw)
    with contextlib.suppress(InputError):
        assert len(read_survey(path, ANY, needs={}, columns={})) > 0
