"""Layouts that are not one row per date, turned into ones that are."""

import re
from itertools import pairwise

import numpy as np

from torchlattice.history.date_column import DateColumn, date_columns
from torchlattice.history.grid import Grid, text
from torchlattice.history.headers import fold, is_date_word
from torchlattice.history.numerals import is_number
from torchlattice.history.spellings import BARE, month_number, spell

_HEAD = 60
_PARTS = {
    "year": "year|yr|yyyy|jahr|année|annee|a[nñ]o|anno|год|年",
    "month": "month|mon?|mm|monat|mois|m[eê]s|mese|месяц|月",
    "quarter": "quarter|qtr|quartal|trimestre|квартал",
    "day": "day|dd|tag|jour|d[ií]a|giorno|день|日",
}


def upright(grid: Grid) -> tuple[Grid, list[DateColumn]]:
    """Return the grid with whole dates running down a column, and its columns of dates."""
    found = date_columns(grid)
    longest = max((column.distinct for column in found if column.bare != "years"), default=0)
    for row, cells in enumerate(grid.cells[:_HEAD]):
        names = [fold(cell).rstrip(".") for cell in cells]
        changed = None
        if not longest:
            changed = (
                _months_across(grid, row, names, found)
                or _date_in_parts(grid, row, names)
                or _year_and_month(grid, row)
            )
        if changed is None and longest < 3:
            changed = _dates_across(grid, row, any(one.distinct > 2 or is_date_word(one.name) for one in found))
        if changed is not None:
            return changed, date_columns(changed)
    return grid, found


def _date_in_parts(grid: Grid, row: int, names: list[str]) -> Grid | None:
    places = {part: place for part in _PARTS for place, name in enumerate(names) if re.fullmatch(_PARTS[part], name)}
    if "year" not in places or not {"month", "quarter"} & places.keys():
        return None
    used = [places[part] for part in (("year", "month", "day") if "month" in places else _PARTS) if part in places]
    return _joined(grid, row + 1, used, list(places.values()), "-" if "month" in places else "-Q")


def _year_and_month(grid: Grid, row: int) -> Grid | None:
    """Join a year to the month beside it, as in 2020;Januar or 2020,M01, whatever their columns are called."""
    for place, (year, month) in enumerate(pairwise(map(text, grid.cells[row, :6]))):
        if BARE["years"](year) and (month_number(fold(month).rstrip(".")) or re.fullmatch(r"M\d\d", month)):
            return _joined(grid, row, [place, place + 1], [place, place + 1], "-")
    return None


def _joined(grid: Grid, first: int, used: list[int], removed: list[int], joint: str) -> Grid:
    """Replace the columns at `removed` by whole dates, made from row `first` on of those at `used`."""
    dates, latest = ["date" if row == first - 1 else "" for row in range(first)], ""
    for cells in grid.cells[first:, used]:
        year, *rest = (text(cell).lstrip("Qq") for cell in cells)
        if not year and rest[0]:
            year = latest  # printed tables write each year once
        latest = year if BARE["years"](year) else latest
        dates.append("yearly mean" if rest[0] == "M13" else joint.join([year, *rest]).strip("-"))
    return grid.rearranged(np.column_stack([np.array(dates, dtype=object), np.delete(grid.cells, removed, axis=1)]))


def _months_across(grid: Grid, row: int, names: list[str], years: list[DateColumn]) -> Grid | None:
    """Unfold a row per year with a column per month into one series."""
    months = {place: month for place, name in enumerate(names) if years and (month := month_number(name))}
    if sorted(months.values()) != list(range(1, 13)):
        return None
    rows = [(int(grid.lines[row]), ["date", "value"])]
    for line, cells in zip(grid.lines[row + 1 :], grid.cells[row + 1 :], strict=True):
        if year := years[0].spell(cells[years[0].place]):
            rows += [(line, [f"{year.parts[0]}-{month}", cells[place]]) for place, month in months.items()]
    unfolded = Grid.of(rows, grid.separator)
    unfolded.notes += [*grid.notes, "a column per month, read as the one series 'value'"]
    return unfolded


def _dates_across(grid: Grid, row: int, has_dates_down: bool) -> Grid | None:
    cells = grid.cells[row]
    dated = [bool(spell(cell) or (not has_dates_down and BARE["years"](text(cell)))) for cell in cells]
    is_clean = all(is_date or not is_number(cell) for is_date, cell in zip(dated, cells, strict=True))
    if len(set(cells[dated])) < 3 or not is_clean or row == len(grid.cells) - 1:
        return None
    first, corner = dated.index(True), ["date", *[""] * (len(grid.cells) - row - 1)]
    lines = np.insert(np.arange(1, len(cells) + 1), first, first)
    turned = grid.rearranged(np.insert(grid.cells[row:].T, first, corner, axis=0), lines)
    turned.unit = "column"
    turned.notes.append("dates run across, a row per series")
    return turned


def blocks(grid: Grid, found: list[DateColumn]) -> list[Grid]:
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
