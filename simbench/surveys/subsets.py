"""The rows of a sheet that have one value in a column, with the zeros that it leaves unwritten.

A survey with no row for a species saw none of it, but a site with no row for a year was not
surveyed then. Where a sheet leaves open which kind a column is, the fit warns.
"""

import unicodedata
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from simbench.arrays import Bools, Ints
from simbench.errors import InputError, suggest
from simbench.surveys import column_hints as hints
from simbench.surveys import dates
from simbench.surveys.region import has_stratum_areas, stratum_column
from simbench.surveys.sheet_layout import SheetLayout, cells_of
from simbench.surveys.survey import Survey


def column_named(survey: Survey, name: str, flag: str) -> str:
    alike = [each for each in survey.table.columns if each.casefold() == name.casefold()]
    if not alike:
        hint = suggest(name, survey.file_columns or survey.table.columns)
        raise InputError(f'{flag}: {survey.source} has no column "{name}". {hint}')
    return name if name in alike else alike[0]


def levels_of(survey: Survey, column: str) -> list[str]:
    """In order, as they were typed. Two spellings of one, such as Wren and WREN, are refused."""
    known = survey.take(survey.table[column].is_not_null().to_numpy())
    labels = pl.DataFrame({"label": known.labels(column), "value": known.table[column]})
    return labels.unique("label").sort("value", "label")["label"].to_list()


def subset(
    survey: Survey, layout: SheetLayout | None, column: str, values: list[str], flag: str
) -> tuple[Survey, list[str]]:
    """The rows, and notes. A survey that has only other species saw none of this one."""
    if not values:
        raise InputError(f"{flag}: no value is given for {column}. Give at least one.")
    chosen = np.any([_rows_with(survey, column, value, flag) for value in values], axis=0)
    rows, notes = survey.take(chosen), list[str]()
    is_unlabelled = survey.table[column].is_null().to_numpy()
    if layout is not None and _may_be_what_was_seen(survey, layout, column):
        rows, notes = _with_missed(survey, layout, column, chosen, " or ".join(values))
        is_unlabelled = is_unlabelled & (
            (layout.animals(survey) > 0) | ~np.isin(survey.rows, rows.rows)
        )
    if is_unlabelled.any():
        notes.append(f"Rows with no {column} ({is_unlabelled.sum()}) are left out.")
    if layout is not None and len(rows) == chosen.sum():
        rows = replace(rows, doubts=(*rows.doubts, *_cut_strata(survey, layout, column, chosen)))
    if len(values) == 1:  # the column has been used, and has nothing more to say
        others = [name for name in survey.file_columns if name != survey.header(column)]
        rows = replace(rows, file_columns=others)
    return rows, notes


def _cut_strata(survey: Survey, layout: SheetLayout, column: str, chosen: Bools) -> Iterator[str]:
    """A year or a species has the whole region to itself, but a kind of place does not."""
    header, by = survey.header(column), stratum_column(survey)
    sizes = [name for name in ("stratum_units", "area") if name in survey.table]
    sizes = [name for name in sizes if name != "area" or has_stratum_areas(survey)]
    tests = hints.names_a_species, hints.names_a_session, hints.names_a_visit
    if not sizes or hints.is_period(survey.table[header]) or any(test(header) for test in tests):
        return
    site = layout.site_of_row(survey)
    strata = survey.table.select(*([by] if by else []), sizes[0])
    others = strata.filter(~np.isin(site, site[chosen]))
    if len(strata.filter(chosen).drop_nulls().join(others, strata.columns, "semi")):
        yield (
            f"Only some {layout.noun}s of a stratum were chosen by {header}, but "
            f"{survey.header(sizes[0])} is that of the whole stratum, so a total for the region "
            f"takes all of it to be like them. For their own total, give each {header} its own "
            "size."
        )


def _rows_with(survey: Survey, column: str, value: str, flag: str) -> Bools:
    levels = levels_of(survey, column)
    matches = cells_of(survey)[column] == unicodedata.normalize("NFC", value)
    if not matches.any() and survey.table[column].dtype.is_numeric():
        matches = survey.table[column] == pl.Series([value]).cast(pl.Float64, strict=False)
    if not matches.any() and value in ("True", "False"):
        matches = cells_of(survey)[column].str.to_lowercase() == value.lower()
    if not matches.any():
        hint = suggest(value, levels[:50])
        raise InputError(f'{flag}: no row of {survey.source} has the {column} "{value}". {hint}')
    return np.asarray(matches.fill_null(False).to_numpy())


def _may_be_what_was_seen(survey: Survey, layout: SheetLayout, column: str) -> bool:
    if layout.row == "animal":
        return False
    if layout.row != "site" and not layout.unit:
        return False  # the estimator will say that the layout is not clear
    if hints.names_a_species(survey.header(column)):
        return True
    if layout.row == "site":
        return bool(layout.stacked_on(survey, column))
    return not hints.says_where_or_when(survey.table[survey.header(column)])


def _with_missed(
    survey: Survey, layout: SheetLayout, column: str, chosen: Bools, value: str
) -> tuple[Survey, list[str]]:
    """The chosen rows, and a zero for each effort (a visit, or a whole survey) that has none."""
    header, text = survey.header(column), cells_of(survey)
    key = _effort_columns(survey, layout, column)
    effort = _numbered(text.select(key)) if key else np.zeros(len(survey), dtype=np.int64)
    seen = pl.DataFrame({"effort": effort, "value": text[column]})
    has_animals, is_labelled = layout.animals(survey) > 0, text[column].is_not_null().to_numpy()
    is_certain = hints.names_a_species(header)
    if not is_certain:
        if not key or seen.drop_nulls().n_unique() == seen.drop_nulls()["effort"].n_unique():
            return survey.take(chosen), []  # one value an effort, like a habitat or the weather
        is_empty_without_animals = not has_animals.all() and (is_labelled == has_animals).all()
        is_trait = layout.row == "detection" and hints.names_a_trait(header)
        is_certain = is_empty_without_animals or is_trait

    is_repeated = layout.row != "detection" and seen.n_unique() < len(seen)
    if is_repeated:
        if is_certain:
            _refuse_uneven(survey, layout, column, seen)
        place = pl.int_range(pl.len()).over("effort", "value")
        effort = _numbered(seen.select("effort", place.alias("place")))
    first = np.unique(effort, return_index=True)[1]
    is_zero = np.zeros(len(survey), dtype=bool)
    is_zero[first[~np.isin(effort[first], effort[chosen])]] = True
    if not is_zero.any():
        return survey.take(chosen), []

    noun = "visit" if layout.row == "visit" else layout.noun
    missed = f"{noun.capitalize()}s with no row for {value} ({is_zero.sum()})"
    lists_only_finds = survey.table[column].dtype == pl.String and has_animals[is_labelled].all()
    is_in_unit = header in map(survey.header, layout.unit)
    if not is_certain and (is_repeated or is_in_unit or not lists_only_finds):
        doubt = (
            f'{missed} are left out, as if "{header}" were a time or a place. If it is a species, '
            'they should count as 0: head the column "species". If not, head it "period" or "area".'
        )
        return replace(survey.take(chosen), doubts=(*survey.doubts, doubt)), []
    rows = _with_zeros(survey, layout, column, effort, is_zero, int(chosen.argmax()))
    rows = rows.take(chosen | is_zero)
    if is_certain:
        return rows, [f"{missed} count as 0."]
    doubt = (
        f'{missed} count as 0, as if "{header}" were a species. If it is a time or a place, they '
        'should be left out: head the column "period" or "area". If not, head it "species".'
    )
    return replace(rows, doubts=(*survey.doubts, doubt)), []


def _effort_columns(survey: Survey, layout: SheetLayout, column: str) -> list[str]:
    """Those that say which visit or survey a row is of."""
    text, is_species = cells_of(survey), hints.names_a_species(survey.header(column))
    if layout.row == "site" and not is_species:
        return layout.stacked_on(survey, column)
    read = {survey.header(name) for name in (column, *layout.counts, *layout.measures)}
    others = [name for name in survey.file_columns if name not in read]
    key = [survey.header(name) for name in layout.unit if survey.header(name) not in read]
    key += [name for name in others if hints.is_period(survey.table[name])]
    if layout.row == "detection":
        return list(dict.fromkeys(key))
    if layout.row == "site":
        places = [name for name in others if hints.names_a_place(name)]
        # Beside a column of sites, one such as `sample` can merely number the rows.
        key += [name for name in places if text[name].n_unique() < len(text)] or places
    if "visit" in text.columns and survey.header("visit") not in read:
        key.append(survey.header("visit"))
    else:
        key += [name for name in others if _tells_the_visit(text[name])]
    key = list(dict.fromkeys(key))

    def distinct(*names: str) -> int:
        return text.n_unique(list(dict.fromkeys([*key, *names])))

    # Rows of one species that are still alike differ in some column that the species share.
    while is_species and distinct(column) < len(text):
        shared = [name for name in others if distinct(name) < distinct(name, column)]
        best = max(shared, key=lambda name: distinct(name, column), default=None)
        if best is None or distinct(best, column) == distinct(column):
            break
        key.append(best)
    return key


def _tells_the_visit(cells: pl.Series) -> bool:
    """A date with a time of day can be that of one record."""
    if dates.kind_of(cells) == "date":
        return not cells.str.contains(r"[1-9]\d?:\d\d").any()
    return hints.names_a_visit(cells.name)


def _refuse_uneven(survey: Survey, layout: SheetLayout, column: str, seen: pl.DataFrame) -> None:
    """Rows that nothing tells apart can be paired in order only if each species has as many."""
    rows = seen.with_columns(size=pl.len().over("effort", "value"))
    is_uneven = rows.select(pl.col("size").n_unique().over("effort") > 1).to_series().to_numpy()
    if is_uneven.any():
        noun = "visit" if layout.row == "visit" else "site"
        raise survey.error(
            int(is_uneven.argmax()),
            f"no column says which {noun} this row is of, so the {noun}s that missed a "
            f'{survey.header(column)} cannot be found. Add a column "{noun}" that does.',
        )


def _numbered(key: pl.DataFrame) -> Ints:
    ranks = key.select(pl.struct(pl.all().cast(pl.String).fill_null("")).rank("dense"))
    return ranks.to_series().to_numpy().astype(np.int64)


def _with_zeros(
    survey: Survey, layout: SheetLayout, column: str, effort: Ints, rows: Bools, example: int
) -> Survey:
    """These rows with nothing seen. A count that no row of the effort has was not made."""
    text = cells_of(survey)
    by_effort = pl.Series("effort", effort)

    def follows_the_column(name: str) -> bool:
        """As a Latin name does."""
        varies = pl.DataFrame([by_effort, text[name].alias("value")]).n_unique() > len(set(effort))
        return varies and text.n_unique([column, name]) == text[column].n_unique()

    copied = [column, *(n for n in text.columns if n != column and follows_the_column(n))]

    def zeroed(table: pl.DataFrame) -> pl.DataFrame:
        values = {name: table[name].gather([example] * len(table)) for name in copied}
        values |= {name: table[name].clear(len(table)) for name in layout.measures}
        for name in layout.counts:
            is_made = np.isin(effort, effort[table[name].is_not_null().to_numpy()])
            zeros = pl.Series(name, np.zeros(len(table), dtype=np.int64)).cast(table[name].dtype)
            values[name] = zeros.set(pl.Series(~is_made), None)
        return table.with_columns(
            cells.zip_with(pl.Series(rows), table[name]) for name, cells in values.items()
        )

    typed = None if survey.text is None else zeroed(survey.text)
    return replace(survey, table=zeroed(survey.table), text=typed)
