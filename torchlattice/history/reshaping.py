"""Layouts that are not one row per date, turned into ones that are."""

import re
from itertools import pairwise

import numpy as np

from torchlattice.history.date_column import DateColumn, date_columns
from torchlattice.history.grid import Grid, text
from torchlattice.history.headers import fold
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
            changed = _months_across(grid, row, names, found) or _date_in_parts(grid, row, names)
        if changed is None and longest < 3:
            changed = _dates_across(grid, row, bool(found))
        if changed is not None:
            return changed, date_columns(changed)
    return grid, found


def _date_in_parts(grid: Grid, row: int, names: list[str]) -> Grid | None:
    places = {part: place for part in _PARTS for place, name in enumerate(names) if re.fullmatch(_PARTS[part], name)}
    if "year" not in places or not {"month", "quarter"} & places.keys():
        return None
    used = [places[part] for part in (("year", "month", "day") if "month" in places else _PARTS) if part in places]
    joint = "-" if "month" in places else "-Q"
    dates = [joint.join(text(cell).lstrip("Qq") for cell in cells).strip("-") for cells in grid.cells[row + 1 :, used]]
    column = np.array([*[""] * row, "date", *dates], dtype=object)
    return grid.rearranged(np.column_stack([column, np.delete(grid.cells, list(places.values()), axis=1)]))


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
    turned = grid.rearranged(grid.cells[row:].T, np.arange(1, len(cells) + 1))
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
