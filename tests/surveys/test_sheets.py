"""Workbooks, data frames, dates and clock times."""

import datetime

import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlwt
from openpyxl.worksheet.formula import ArrayFormula

from simbench import REPEATED_COUNT, InputError
from simbench.surveys.field_data import read_survey

MAY_25 = (datetime.date(2021, 5, 25) - datetime.date(1970, 1, 1)).days


def read(data, **options):
    return read_survey(data, REPEATED_COUNT, needs={}, columns={}, **options)


def save(path, sheets, hidden=()):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in rows:
                sheet.append(row)
    else:
        book, formats = xlwt.Workbook(), {datetime.date: "D/M/YY", datetime.time: "h:mm"}
        for name, rows in sheets.items():
            sheet = book.add_sheet(name)
            sheet.visibility = int(name in hidden)
            for i, row in enumerate(rows):
                for j, cell in enumerate(row):
                    style = xlwt.easyxf(num_format_str=formats.get(type(cell), "General"))
                    sheet.write(i, j, cell, style)
    book.save(path)
    return path


@pytest.mark.parametrize("name", ["book.xlsx", "book.xls"])
def test_a_hidden_sheet_is_read_only_if_it_is_named(tmp_path, name):
    sheets = {"old": [["site", "count"], ["A", 9]], "new": [["site", "count"], ["A", 2]]}
    path = save(tmp_path / name, sheets, hidden=["old"])
    assert read(path)["count"].tolist() == [2]
    assert read(path, sheet="old")["count"].tolist() == [9]


def test_an_array_formula_with_no_stored_value_is_not_a_missing_visit(tmp_path):
    rows = [["site", "count"], ["A", ArrayFormula("B2:B3", "=C2:C3*2")], ["B"], ["C", 4]]
    survey = read(save(tmp_path / "book.xlsx", {"counts": rows}))
    with pytest.raises(InputError, match=r"row 1: count is .*array formula.*Also row 2\."):
        survey.counts("count", most=100, allow_empty=True)


@pytest.mark.parametrize("name", ["book.xlsx", "book.xls"])
def test_a_workbook_gives_dates_in_days_and_clock_times_in_hours(tmp_path, name):
    rows = [["date", "start"], [datetime.date(2021, 5, 25), datetime.time(7, 30)]]
    survey = read(save(tmp_path / name, {"visits": rows}))
    assert (survey.covariate("date")[0], survey.covariate("start")[0]) == (MAY_25, 7.5)


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        *((cell, MAY_25) for cell in ("2021-05-25", "25/05/2021", "5/25/2021", "25.5.2021")),
        *((cell, MAY_25) for cell in ("25 May 2021", "May 25, 2021")),
        ("2021-05-25 12:00", MAY_25 + 0.5),
        ("7:30", 7.5),
        ("7:30 pm", 19.5),
        ("12:15 AM", 0.25),
    ],
)
def test_dates_and_clock_times_are_covariates(project, cell, number):
    assert read(project("visits.csv", f'site,when\nA,"{cell}"')).covariate("when")[0] == number


@pytest.mark.parametrize(
    "cells", [["01/02/2021", "03/02/2021"], ["02/13/2021", "13/02/2021"], ["01/02/21", "03/02/21"]]
)
def test_the_order_of_day_and_month_is_not_guessed_even_from_another_column(cells):
    survey = read(pl.DataFrame({"date": cells, "entered": ["05/25/2021"] * 2}))
    with pytest.raises(InputError, match=r"row 1: .* the day cannot be told from the month"):
        survey.covariate("date")


def test_numbered_columns_of_dates_share_their_order():
    survey = read(pl.DataFrame({"date1": ["02/05/2021"], "date2": ["25/05/2021"]}))
    assert survey.covariate("date1")[0] == MAY_25 - 23


def test_odd_unused_columns_do_not_get_a_data_frame_refused():
    odd = {"effort": pd.to_timedelta(["90min", None]), "mixed": [1, "a"], "raw": [b"\xff", {}]}
    survey = read(pd.DataFrame({"count": [1, 2], **odd}))
    assert survey["count"].tolist() == [1, 2]
    assert survey.take([0]).covariate("effort")[0] == 1.5


def test_a_data_frame_keeps_its_categories_periods_and_named_index():
    years = {
        "year": pd.Categorical([2019, 2020]),
        "when": pd.period_range("2019", periods=2, freq="Y"),
    }
    survey = read(pd.DataFrame(years, index=pd.Index(["007", "7"], name="site")))
    assert list(survey.factors) == ["year"]
    assert survey.labels("when") == survey.labels("year") == ["2019", "2020"]
    assert survey.labels("site") == ["007", "7"]
