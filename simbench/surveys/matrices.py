"""Columns that hold a row of values in each cell, such as sites by visits."""

import itertools

import polars as pl


def is_matrix(column: pl.Series) -> bool:
    return isinstance(column.dtype, pl.Array | pl.List)


def flattened(table: pl.DataFrame) -> pl.DataFrame:
    """The table as CSV can hold it: a matrix `y` becomes the columns `y1`, `y2`, and so on."""
    if not any(map(is_matrix, table)):
        return table
    columns = [part for column in table for part in _flat_columns(column, "")]
    for name, same in itertools.groupby(sorted(column.name for column in columns)):
        if len(list(same)) > 1:
            raise ValueError(f'a matrix would be written as a second column "{name}". Rename one.')
    return pl.DataFrame(columns)


def _flat_columns(column: pl.Series, separator: str) -> list[pl.Series]:
    if not is_matrix(column):
        return [column]
    lists = column.arr.to_list() if isinstance(column.dtype, pl.Array) else column
    width = max(lists.list.len().drop_nulls(), default=0)
    parts = (
        lists.list.get(i, null_on_oob=True).alias(f"{column.name}{separator}{i + 1}")
        for i in range(width)
    )
    return [flat for part in parts for flat in _flat_columns(part, "_")]
