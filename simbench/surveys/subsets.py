"""The rows of a sheet that have one value in a column, with the zeros that it leaves unwritten."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from simbench.arrays import Bools, Ints
from simbench.errors import InputError, suggest
from simbench.surveys import dates
from simbench.surveys.sheet_layout import SheetLayout, cells_of, is_year, names_a_species
from simbench.surveys.survey import Survey

_NAMES_EFFORT = re.compile(r"(?i)year|^yr$|season|period|visit|round|obs|crew|method|date|month")


def column_named(survey: Survey, name: str, flag: str) -> str:
    alike = [each for each in survey.table.columns if each.casefold() == name.casefold()]
    if not alike:
        hint = suggest(name, survey.file_columns or survey.table.columns)
        raise InputError(f'{flag}: {survey.source} has no column "{name}". {hint}')
    return name if name in alike else alike[0]


def levels_of(survey: Survey, column: str) -> list[str]:
    """In order, as they were typed."""
    known = survey.take(survey.table[column].is_not_null().to_numpy())
    labels = pl.DataFrame({"label": known.labels(column), "value": known.table[column]})
    return labels.unique("label").sort("value", "label")["label"].to_list()


def subset(
    survey: Survey, layout: SheetLayout | None, column: str, values: list[str], flag: str
) -> tuple[Survey, list[str]]:
    """The rows, and notes. A survey that has only other species saw none of this one."""
    chosen = np.zeros(len(survey), dtype=bool)
    for value in values:
        chosen |= _rows_with(survey, column, value, flag)
    others = [name for name in survey.file_columns if name != survey.header(column)]
    effort = None if layout is None else _effort_of_row(survey, layout, column)
    if len(values) == 1:  # the column has been used, and has nothing more to say
        survey = replace(survey, file_columns=others)
    if layout is None or effort is None:
        empty = survey.table[column].null_count()
        notes = [f"Rows with no {column} ({empty}) are left out."] if empty else []
        return survey.take(chosen), notes
    first = np.unique(effort, return_index=True)[1]
    is_zero = np.zeros(len(survey), dtype=bool)
    is_zero[first[~np.isin(effort[first], effort[chosen])]] = True
    if not is_zero.any():
        return survey.take(chosen), []
    noun = "visit" if layout.row == "visit" else layout.noun
    note = (
        f"{noun.capitalize()}s with no row for {' or '.join(values)} ({is_zero.sum()}) count as 0."
    )
    zeroed = _with_zeros(survey, layout, is_zero, column, int(chosen.argmax()))
    return zeroed.take(chosen | is_zero), [note]


def _rows_with(survey: Survey, column: str, value: str, flag: str) -> Bools:
    matches = cells_of(survey)[column] == value
    if not matches.any() and survey.table[column].dtype.is_numeric():
        matches = survey.table[column] == pl.Series([value]).cast(pl.Float64, strict=False)
    if not matches.any() and value in ("True", "False"):
        matches = cells_of(survey)[column].str.to_lowercase() == value.lower()
    if not matches.any():
        hint = suggest(value, levels_of(survey, column)[:50])
        raise InputError(f'{flag}: no row of {survey.source} has the {column} "{value}". {hint}')
    return np.asarray(matches.fill_null(False).to_numpy())


def _effort_of_row(survey: Survey, layout: SheetLayout, column: str) -> Ints | None:
    """Which visit or survey each row is of, if the column says what was seen there.

    None if it says where, when or by whom: a site that lacks a year was not surveyed then.
    """
    cells, header = survey.table[column], survey.header(column)
    is_species = names_a_species(header)
    if not is_species and (is_year(cells) or dates.kind_of(cells) or _NAMES_EFFORT.search(header)):
        return None
    names = [name for name in layout.unit if survey.header(name) != header]
    if layout.row == "site":
        others = [name for name in survey.file_columns if name != header]
        one_kind = survey.take(
            (cells == cells.drop_nulls().mode().sort()[0]).fill_null(False).to_numpy()
        )
        names = layout.label_columns(replace(one_kind, file_columns=others))
        is_listed = bool(names) and layout.label_columns(survey) == [*names, header]
        if not (is_species or is_listed):
            return None
    if not names or (layout.row != "site" and not is_species and len(names) < len(layout.unit)):
        return None
    names += [name for name in survey.file_columns if is_year(survey.table[name]) and is_species]
    key = cells_of(survey).select(list(dict.fromkeys(names)))
    if not is_species and _numbered(key.with_columns(cells)).max() == _numbered(key).max():
        return None  # it has one value a site
    if layout.row == "visit":
        key = key.with_columns(_which_visit(survey, key, column))
    return _numbered(key)


def _which_visit(survey: Survey, site: pl.DataFrame, column: str) -> list[pl.Series]:
    """The columns that say so, or else each row's place among those of its site and species."""
    text = cells_of(survey)
    told: list[str] = [name for name in ("visit", "observer") if name in text.columns]
    told += [name for name in survey.file_columns if dates.kind_of(text[name])]
    parts = [text[name].alias(f"visit {name}") for name in dict.fromkeys(told)]
    keys = site.with_columns(*parts, text[column].alias("what was seen"))
    return [
        *parts,
        keys.select(pl.int_range(pl.len()).over(keys.columns).alias("visit place")).to_series(),
    ]


def _numbered(key: pl.DataFrame) -> Ints:
    ranks = key.select(pl.struct(pl.all().cast(pl.String).fill_null("")).rank("dense"))
    return ranks.to_series().to_numpy().astype(np.int64)


def _with_zeros(
    survey: Survey, layout: SheetLayout, rows: Bools, column: str, example: int
) -> Survey:
    """These rows with nothing seen. A count that is empty stays so, since no visit was made."""

    def zeroed(table: pl.DataFrame) -> pl.DataFrame:
        values = {
            name: (
                table[name] * 0
                if table[name].dtype.is_numeric()
                else table[name].str.replace(r"(?s).+", "0")
            )
            for name in layout.counts
        }
        values |= {name: table[name].clear(len(table)) for name in layout.measures}
        values[column] = table[column].gather([example] * len(table))
        return table.with_columns(
            cells.zip_with(pl.Series(rows), table[name]) for name, cells in values.items()
        )

    text = None if survey.text is None else zeroed(survey.text)
    return replace(survey, table=zeroed(survey.table), text=text)
