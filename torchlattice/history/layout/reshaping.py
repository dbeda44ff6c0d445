"""Bringing other shapes of table to the usual one, with a row for each date and a column for each series.

`dates_downward` handles dates that run across or are split over several columns, and `side_by_side` parts tables that
stand next to each other. A long table has a row for each date and series: `naming_columns` finds the columns that say
which series a row belongs to, and `spread` makes a column of each series.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from torchlattice.history.cells.dates import NUMERIC_DATES, parse_date
from torchlattice.history.cells.numbers import is_number
from torchlattice.history.common import limits
from torchlattice.history.common.grid import Grid, text
from torchlattice.history.layout.date_column import LEAST_DATES, DateColumn, date_columns
from torchlattice.history.layout.headers import HEADER_ROWS, TableColumn, fold, is_date_word, short_names
from torchlattice.history.layout.split_dates import date_in_parts, months_across, year_and_month, year_in

_NAME_WORD = re.compile(r"(series |variable )?(name|id|key|code)|series|variable|symbol|ticker|secid|currency|tenor")
_VALUE_WORD = re.compile(r"(obs )?value|wert|valeur|valor|значение")
# With this share of rows repeating a date, repeats are the table's design and not a fault in it.
_REPEATS = 0.2

_ROWS_PER_NAME = 3  # at least, on average; text that repeats less is a remark, not the name of a series
# A naming column may have this many times more values than any date has rows, since series start and end. A column of
# numbers is allowed fewer, since it may be data.
_SPARE_NAMES, _SPARE_CODES = 3, 1.5
_LEAST_SPLIT = 1.1  # the factor by which one more naming column must raise the count of rows that are told apart


def dates_downward(grid: Grid, water_year: str | None) -> tuple[Grid, list[DateColumn]]:
    """Return the grid with whole dates running down a column, and its columns of dates."""
    found = date_columns(grid)
    longest = max((column.distinct for column in found if column.numeric_form != "years"), default=0)
    for row, cells in enumerate(grid.cells[:HEADER_ROWS]):
        names = [fold(cell).rstrip(".") for cell in cells]
        # Water years such as 2001/02 pass for months.
        changed = (
            months_across(grid, row, names, found, water_year) if not longest or _has_year_labels(grid, row) else None
        )
        if changed is None and not longest:
            changed = date_in_parts(grid, row, names, water_year) or year_and_month(grid, row)
        if changed is None and longest < LEAST_DATES:
            changed = _dates_across(
                grid, row, any(one.distinct >= LEAST_DATES or is_date_word(one.name) for one in found)
            )
        if changed is not None:
            return changed, date_columns(changed)
    return grid, found


def _has_year_labels(grid: Grid, row: int) -> bool:
    return row + 1 < len(grid.cells) and any(year_in(text(cell)) for cell in grid.cells[row + 1, :2])


def _dates_across(grid: Grid, row: int, has_dates_down: bool) -> Grid | None:
    cells = grid.cells[row]
    dated = [bool(parse_date(cell) or (not has_dates_down and NUMERIC_DATES["years"](text(cell)))) for cell in cells]
    is_clean = all(is_date or not is_number(cell) for is_date, cell in zip(dated, cells, strict=True))
    if len(set(cells[dated])) < LEAST_DATES or not is_clean or row == len(grid.cells) - 1:
        return None
    first = dated.index(True)
    corner = ["date", *[""] * (len(grid.cells) - row - 1)]
    lines = np.insert(np.arange(1, len(cells) + 1), first, first)
    turned = grid.rearranged(np.insert(grid.cells[row:].T, first, corner, axis=0), lines)
    turned.unit = "column"
    turned.notes.append("dates run across, a row per series")
    return turned


def side_by_side(grid: Grid, found: list[DateColumn]) -> list[Grid]:
    """Split series that stand side by side, each after its own column of dates of the same name."""
    starts = [column.place for column in found if fold(column.name) == fold(found[0].name)]
    edges = list(pairwise([*starts, grid.cells.shape[1]]))
    if len(starts) < 2 or any(right - left < 2 for left, right in edges):
        return [grid]
    parts = []
    for left, right in edges:
        cells = grid.cells[:, left:right]
        filled = (cells != "").any(axis=1)
        parts.append(grid.rearranged(cells[filled], grid.lines[filled]))
    return parts


def naming_columns(
    cells: np.ndarray, moments: np.ndarray, words: Sequence[TableColumn], numbers: Sequence[TableColumn]
) -> list[TableColumn]:
    """Return the columns that say which series a row belongs to: none for a wide table."""
    groups = pd.factorize(moments)[0]
    if groups.max() + 1 > (1 - _REPEATS) * len(groups):
        most = min(len(cells) - 1, max(2, len(cells) / _ROWS_PER_NAME))
        named = [column for column in words if _NAME_WORD.fullmatch(fold(column.name))]
        return [column for column in named if 1 < _count_names(cells, column, numbers) <= most][:1]
    distinct_rows = len(set(zip(groups.tolist(), map(tuple, cells), strict=True)))
    # A column of numbers can name series too (maturities, codes), if it leaves one for the values.
    codes = {column.place: pd.factorize(cells[:, column.place])[0] for column in [*words, *numbers[:-1]]}
    rows_per_date = int(np.bincount(groups).max())
    candidates = [
        column
        for column in words
        if codes[column.place].max() < max(_SPARE_NAMES * rows_per_date, len(cells) / _ROWS_PER_NAME)
    ]
    candidates += [
        column
        for column in numbers[:-1]
        if len(cells) > 3 and codes[column.place].max() + 1 < _SPARE_CODES * rows_per_date
    ]
    chosen: list[TableColumn] = []
    while candidates and groups.max() + 1 < distinct_rows:
        splits = [pd.factorize(groups * len(cells) + codes[column.place])[0] for column in candidates]
        best = int(np.argmax([split.max() for split in splits]))
        if splits[best].max() + 1 < _LEAST_SPLIT * (groups.max() + 1):
            break
        groups = splits[best]
        chosen.append(candidates.pop(best))
    return sorted(chosen, key=lambda column: column.place)


def _count_names(cells: np.ndarray, column: TableColumn, numbers: Sequence[TableColumn]) -> int:
    """An empty cell on rows without values names no series."""
    names = set(cells[:, column.place])
    unnamed = cells[cells[:, column.place] == ""][:, [other.place for other in numbers]]
    return len(names if any(map(is_number, unnamed.flat)) else names - {""})


def spread(
    cells: np.ndarray, keys: Sequence[TableColumn], words: Sequence[TableColumn], numbers: Sequence[TableColumn]
) -> list[TableColumn]:
    """Return a column per series. Any text that is constant within a series is another name for it."""
    values = [column for column in numbers if column.place not in {key.place for key in keys}]
    main = [column for column in values if _VALUE_WORD.fullmatch(fold(column.name))]
    if not keys:
        owners = {column.place for column in main or values}
        labels = _constant_text(cells, words)
        for column in words:
            if _NAME_WORD.fullmatch(fold(column.name)) and len(names := set(cells[:, column.place]) - {""}) == 1:
                labels |= {fold(names.pop())}
        return [replace(one, aliases=one.aliases | labels) if one.place in owners else one for one in values]
    values = main or values
    members = _members(cells, keys)
    limits.COLUMNS.enforce(len(members) * len(values))
    series = []
    for label, rows in members.items():
        labels = _constant_text(cells[rows], [*words, *keys]) | {fold(label)}
        for column in values:
            name = label if len(values) == 1 else f"{label} {column.name}"
            aliases = (
                column.aliases
                | labels
                | short_names(label)
                | {fold(f"{label} {column.name}"), fold(f"{column.name} {label}")}
            )
            series.append(TableColumn(name, aliases, column.place, rows))
    return series


def _members(cells: np.ndarray, keys: Sequence[TableColumn]) -> dict[str, np.ndarray]:
    """Return each series' rows. Of the ways in which one name is typed, the commonest is used."""
    codes = pd.factorize(pd.Series(map(tuple, cells[:, [key.place for key in keys]])))[0]
    _, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
    written = [" ".join(text(cells[row, key.place]) for key in keys).strip() or "unnamed" for row in firsts]
    commonest: dict[str, str] = {}
    for code in np.argsort(-counts, kind="stable"):
        commonest.setdefault(fold(written[code]).rstrip("."), written[code])
    series, names = pd.factorize(np.array([commonest[fold(name).rstrip(".")] for name in written], dtype=object))
    return {names[number]: rows for number, rows in sorted(pd.Series(codes).groupby(series[codes]).indices.items())}


def _constant_text(cells: np.ndarray, columns: Sequence[TableColumn]) -> frozenset[str]:
    constant = [column.place for column in columns if (cells[:, column.place] == cells[0, column.place]).all()]
    return frozenset(fold(cells[0, place]) for place in constant) - {""}
