"""Saying in which of a study's settings something happened, and whether it may be chance."""

from collections.abc import Callable, Sequence

import polars as pl
from scipy import special

from simbench.report import words
from simbench.report.run_view import RunView

_MOST_NAMED = 3
_FALSE_ALARM = 0.025  # of one comparison in one cell, in one direction
_LEAST_GAIN = 0.3  # in the share of the cells that a condition rules out, less those that it loses


def where(run: RunView, cells: Sequence[str], among: Sequence[str]) -> str:
    """Such as ' in 2 of the 5 settings ("wet" and "dry")', with its leading space."""
    if len(among) == 1:
        return f' in "{run.cell_words(among[0])}"' if len(run.cells) > 1 else ""
    count = how_many(len(cells), len(among))
    if len(cells) == len(among):
        return count
    if len(cells) <= _MOST_NAMED:
        return f"""{count} ({words.listed([f'"{run.cell_words(each)}"' for each in cells])})"""
    conditions, inside = _conditions(run, cells, among)
    if not conditions:
        return f'{count} (such as "{run.cell_words(cells[0])}")'
    some = "all" if inside == len(cells) else f"{inside:,} of them"
    return f"{count} ({some} with {' and '.join(conditions)})"


def how_many(cells: int, among: int) -> str:
    """Such as " in all 4 settings", or nothing if there is only one."""
    if cells < among:
        return f" in {cells:,} of the {among:,} settings"
    return {1: "", 2: " in both settings"}.get(among, f" in all {among:,} settings")


def is_beyond_chance(times: int, cells: int, strongest: float, rivals: int = 1) -> bool:
    """Among many cells, a few comparisons pass their test by chance alone.

    These are more than a few, or else the `strongest` deviate would pass with allowance for all.
    """
    if times == 0 or cells == 1:
        return times > 0
    is_many = special.bdtrc(times - 1, cells, _FALSE_ALARM) < _FALSE_ALARM / rivals
    return bool(is_many or special.ndtr(-strongest) < _FALSE_ALARM / (cells * rivals))


def span(values: pl.Series, show: Callable[[float], str]) -> str:
    """From the least to the most."""
    ordered = values.sort()
    return " to ".join(dict.fromkeys([show(ordered[0]), show(ordered[-1])]))


def _conditions(run: RunView, cells: Sequence[str], among: Sequence[str]) -> tuple[list[str], int]:
    """Up to two factors whose levels set these cells apart, and how many of the cells meet them."""
    table = run.settings.filter(pl.col("cell").is_in(among))
    is_chosen, conditions = pl.col("cell").is_in(cells), dict[str, str]()

    def gain(rows: pl.DataFrame) -> float:
        return len(rows.filter(is_chosen)) / len(cells) - len(rows) / len(among)

    for _ in range(2):
        options = {}
        for factor in (name for name in table.columns[1:] if name not in conditions):
            rate = is_chosen.mean().over(factor)
            options[factor] = table.filter(rate > rate.max() / 2)
        best = max(options, key=lambda factor: gain(options[factor]), default=None)
        if best is None or gain(options[best]) < gain(table) + _LEAST_GAIN:
            break
        table = options[best]
        conditions[best] = _levels_in_words(
            run, best, table[best].unique(maintain_order=True).to_list()
        )
    return list(conditions.values()), len(table.filter(is_chosen))


def _levels_in_words(run: RunView, factor: str, levels: list[str]) -> str:
    every = run.settings[factor].unique(maintain_order=True).to_list()
    first = every.index(levels[0])
    if len(levels) > _MOST_NAMED and levels == every[first : first + len(levels)]:
        return f"{factor} from {levels[0]} to {levels[-1]}"
    return f"{factor} = {words.listed(levels, 'or')}"
