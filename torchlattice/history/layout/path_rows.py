"""Telling the rows of data in a table of paths from its titles, its header, a row of units and remarks at the end.

Paths have no dates to mark their rows. So a row is left out only if it plainly is no data; a doubtful one is kept,
and its cells are then reported as spoilt.
"""

import re
from collections.abc import Sequence

import numpy as np

from torchlattice.errors import InputError
from torchlattice.history.cells.dates import parse_date
from torchlattice.history.cells.numbers import is_missing, is_number, numeral
from torchlattice.history.common.grid import Cell, Grid, sample_rows, text
from torchlattice.history.layout.headers import fold

ROLES = {
    "path": r"(path|scenario|sim|simulation|sample|trajectory|run|trial|draw|iteration|replication)"
    r"( ?(id|no|number|index))?|id",
    "step": r"(time ?step|step|stage|period|t|time|date|day|week|month|year)( ?(id|no|number|index))?",
    "name": r"name|variable|series|asset|ticker|symbol|factor",
}
LAYOUTS = "Give columns named path and step and one for each variable, or a row per path and a column per step."
LEAST_SPACED = 3  # any two numbers are evenly spaced

_SPACING_TOLERANCE = 0.02  # relative; times such as 1/12 are written rounded
_TITLE_ROWS = 100  # that may stand above the first row of numbers
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|median|std|st\.? ?dev|min(imum)?|max(imum)?)[.:]?")
_UNIT = re.compile(r".*[/%€$£].*|[(\[].*[)\]]|-|no\.?|#|units?|[kmgt]wh?|eur|usd|gbp|(day|week|month|year|hour)s")


def data_rows(grid: Grid) -> tuple[int | None, np.ndarray]:
    """Return the header's row, if there is one, and the rows of data."""
    filled = (grid.cells != "").sum(axis=1)
    width = int(np.median(filled[_numeric_sample(grid)]))
    first = _first_data_row(grid, width)
    last = len(grid.cells) - 1
    sample = [row for row in _numeric_sample(grid) if row >= first and filled[row] >= width] or [first]
    while last > first and _is_remark(grid.cells[last], grid.cells[[row for row in sample if row < last] or [first]]):
        last -= 1
    if grid.cut_short and not _is_remark(grid.cut_short, grid.cells[sample]):
        raise InputError("Its last line is cut short. Complete or remove that path, or save the file again.")
    rows = np.arange(first, last + 1)
    header = max(range(first), key=lambda row: _rank(grid.cells[row], row, width), default=None)
    if header is None or filled[header] == 1 < width - 1:  # a title alone names no columns
        return None, rows
    for row in range(header + 1, first):
        if _is_spoilt(grid.cells[row], grid.cells[sample]):
            raise InputError(f"There are no values on {grid.place(row)}. Complete or remove that row.")
    # Files that were glued together repeat their header and units.
    for row in range(header, first):
        same = rows[grid.cells[rows, 0] == grid.cells[row, 0]]
        rows = np.setdiff1d(rows, same[(grid.cells[same] == grid.cells[row]).all(axis=1)], assume_unique=True)
    return header, rows


def is_evenly_spaced(values: np.ndarray) -> bool:
    """Tell numbers that are evenly spaced from 0 or 1, as simulated values never are."""
    steps = np.diff(values)
    return (
        len(values) >= LEAST_SPACED
        and values[0] in (0, 1)
        and steps[0] > 0
        and np.allclose(steps, steps[0], rtol=_SPACING_TOLERANCE)
    )


def _numeric_sample(grid: Grid) -> list[int]:
    rows = [row for row in sample_rows(len(grid.cells)).tolist() if any(map(is_number, grid.cells[row]))]
    if not rows:
        raise InputError(f"It has no rows of numbers. {LAYOUTS}")
    return rows


def _roles(cells: Sequence[Cell] | np.ndarray) -> int:
    return sum(any(re.fullmatch(role, fold(cell)) for cell in cells) for role in ROLES.values())


def _first_data_row(grid: Grid, width: int) -> int:
    top = grid.cells[:_TITLE_ROWS]
    # A title such as "Seed,42" has a number too. It is told by standing above the header.
    start = 0
    for row, cells in enumerate(top):
        filled = [cell for cell in cells if cell != ""]
        if len(filled) >= width - 1 and (_roles(filled) > 1 or not any(map(is_number, filled))) and len(filled) > 1:
            start = row
            break
        if filled and (is_number(filled[0]) or (len(filled) >= width and sum(map(is_number, filled)) > 1)):
            start = row if all(len(np.flatnonzero(above != "")) < width - 1 for above in top[:row]) else 0
            break
    is_headed = not any(map(is_number, top[start])) and (top[start] != "").sum() >= max(2, width - 1)
    for row, cells in enumerate(top[start:], start):
        filled = [cell for cell in cells if not is_missing(cell)]
        found = [number for number in map(numeral, filled) if number]
        is_short = row + 1 < len(grid.cells) and len(filled) < 2
        if not found or _roles(filled[: len(ROLES)]):
            continue
        if (len(filled) - len(found) > len(ROLES) or is_short) and not (is_headed and is_number(filled[0])):
            continue
        values = np.array([np.nanmin(number[:2]) for number in found])
        # pandas heads columns with 0, 1, 2 and so on.
        is_numbering = is_evenly_spaced(values) or values.tolist() in ([0, 1], [1, 2])
        if row + 1 == len(grid.cells) or not (is_numbering and row == start):
            return row
    raise InputError(f"It has no rows of numbers. {LAYOUTS}")


def _rank(cells: np.ndarray, position: int, width: int) -> tuple[float, ...]:
    """Order the rows above the data by how well they serve as names: not titles, and not units."""
    names = [fold(cell) for cell in cells if cell != ""]
    is_full = len(names) >= max(width - 1, min(width, 2))
    roles = _roles(names)
    units = sum(bool(_UNIT.fullmatch(name)) for name in names if not parse_date(name))
    is_gaps = all(map(is_missing, names[1:]))
    return is_full, not is_gaps, roles > 1, len(set(names)) - units, roles, -position if roles > 1 else position


def _shape(cell: Cell) -> str:
    return re.sub(r"\d+", "0", text(cell))


def _starts_like(cells: Sequence[Cell] | np.ndarray, data: np.ndarray) -> bool:
    """Tell whether a row's first cell is a number, a spoilt one, or a label such as those of the rows of `data`."""
    start = text(cells[0])
    is_label = start != "" and _shape(start) in set(map(_shape, data[:, 0]))
    return (
        is_label or is_number(start) or bool(re.fullmatch(r"[-+.]?\d\S*", start) and not re.fullmatch(r"\d\)", start))
    )


def _is_spoilt(cells: np.ndarray, data: np.ndarray) -> bool:
    """Tell a row without numbers that is no row of units."""
    filled = [cell for cell in cells if cell != ""]
    return _starts_like(cells, data) or all(is_missing(cell) and cell != "-" for cell in filled)


def _is_remark(cells: Sequence[Cell] | np.ndarray, data: np.ndarray) -> bool:
    filled = [text(cell) for cell in cells if cell != ""]
    if _starts_like(cells, data) or is_number(filled[0]) or (is_missing(filled[0]) and filled[0][0] not in "#*-"):
        return False
    if _SUMMARY.fullmatch(fold(filled[0])):
        return True
    usual = data[len(data) // 2]
    is_prose = any(" " in cell for cell in filled) and not all(map(is_missing, filled))
    has_few_numbers = sum(map(is_number, filled)) < max(1, sum(map(is_number, usual)) / 2)
    return has_few_numbers and (len(filled) < (usual != "").sum() or is_prose)
