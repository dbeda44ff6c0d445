"""Turning a table of simulated paths into an array (paths, stages, variables).

A long table has columns that number the path and the step. A wide table has a row for each path and a column for each
step, or the reverse. The headers say which it is; where there are none, the numbers do.
"""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.cells.date_order import resolve_dates
from torchlattice.history.cells.dates import parse_date
from torchlattice.history.cells.numbers import NumberReader, is_missing, is_number, numeral
from torchlattice.history.common.grid import Cell, Grid, sampled, text
from torchlattice.history.common.messages import listed
from torchlattice.history.common.settings import ReadSettings
from torchlattice.history.layout.data_rows import check_widths
from torchlattice.history.layout.headers import TableColumn, fold, name_columns

_STEP_NAME = re.compile(r"(.*?)[ _.=\[(-]*(?:(?<![a-z])(?:t|step)[ _=]?)?(\d+(?:\.\d+)?)[\])]?", re.IGNORECASE)
_REMARKS = re.compile(r"(remark|comment|note|unit|source|description|label)s?")
_WEIGHT = re.compile(r"(path |scenario )?(weight|prob|probability)")

_ROLES = {
    "path": r"(path|scenario|sim|simulation|sample|trajectory|run|trial|draw|iteration|replication)"
    r"( ?(id|no|number|index))?|id",
    "step": r"(time ?step|step|stage|period|t|time|date|day|week|month|year)( ?(id|no|number|index))?",
    "name": r"name|variable|series|asset|ticker|symbol|factor",
}
_LAYOUTS = "Give columns named path and step and one for each variable, or a row per path and a column per step."
_LEAST_SPACED = 3  # any two numbers are evenly spaced
_SPACING_TOLERANCE = 0.02  # relative; times such as 1/12 are written rounded
_TITLE_ROWS = 100  # that may stand above the first row of numbers
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|median|std|st\.? ?dev|min(imum)?|max(imum)?)[.:]?")
_UNIT = re.compile(r".*[/%€$£].*|[(\[].*[)\]]|-|no\.?|#|units?|[kmgt]wh?|eur|usd|gbp|(day|week|month|year|hour)s")

Paths = tuple[np.ndarray, list[str] | None]  # the array, and the variables' names if the file gives them


def paths_in(grid: Grid, settings: ReadSettings) -> Paths:
    header, rows = _data_rows(grid)
    check_widths(grid, int(rows[0]), rows)
    cells = grid.cells[rows]
    places = np.flatnonzero((cells != "").any(axis=0)).tolist()
    columns = name_columns(grid.cells[[] if header is None else [header]], places[0], places)
    reader = NumberReader(settings.decimal, (), lambda: sampled(cells).T, grid.separator != ";")

    def numbers(column: TableColumn) -> np.ndarray:
        return reader.read(cells[:, column.place], column.name, lambda row: grid.place(rows[row]))

    roles = {
        role: column
        for role, pattern in _ROLES.items()
        for column in reversed(columns)
        if re.fullmatch(pattern, fold(column.name))
    }
    values = [column for column in columns if not _is_label(column, roles, cells)]
    values = [column for column in values if not _is_remarks(column, cells[:, column.place])]
    if values and _is_row_label(values[0], cells[:, values[0].place]):
        values = values[1:]
    for column in [column for column in values if _WEIGHT.fullmatch(fold(column.name))]:
        if np.ptp(numbers(column)) != 0:
            raise InputError(
                f"Column {column.name!r} seems to weight the paths, but all paths count alike. Resample them by "
                "weight; or, if it is a variable, rename it."
            )
        values.remove(column)
    if not values:
        raise InputError(f"It has no column of values. {_LAYOUTS}")
    table = np.column_stack([numbers(column) for column in values])
    labels = {role: cells[:, column.place] for role, column in roles.items()}
    if "step" in roles:
        labels["step"] = _times(labels["step"], lambda: numbers(roles["step"]), lambda row: grid.place(rows[row]))
    names = [column.name for column in values]
    if {"path", "step"} <= labels.keys():
        if "name" not in labels:
            return _arrange(table, labels, ["path", "step"]), names
        paths = _arrange(table, labels, ["path", "step", "name"])
        pairs = [(text(name), value) for name in pd.unique(labels["name"]) for value in names]
        return paths.reshape(*paths.shape[:2], -1), [" ".join(pair[: len(names)]) for pair in pairs]
    return _wide(table, labels, names)


def _wide(table: np.ndarray, labels: dict[str, np.ndarray], names: list[str]) -> Paths:
    if "name" in labels:
        if len(labels) == 1:
            raise InputError(f"It names variables but neither paths nor steps. {_LAYOUTS}")
        variables = [text(name) for name in pd.unique(labels["name"])]
        if "step" in labels:
            return _arrange(table, labels, ["step", "name"]).transpose(2, 0, 1), variables
        return _arrange(table[:, _steps_across(names)[0][:, 0]], labels, ["path", "name"]).transpose(0, 2, 1), variables
    if not labels and table.shape[1] > 2 and _is_evenly_spaced(table[:, 0]):
        table, names = table[:, 1:], names[1:]  # times or the paths' numbers, with no name to say so
    elif not labels and table.shape[1] > 2 and _is_every_pair(table[:, :2]):
        raise InputError(f"Its first two columns seem to number paths and steps, but are not named so. {_LAYOUTS}")
    if "step" in labels:
        paths = _arrange(table, labels, ["step"])
    elif "path" not in labels and (np.ptp(table[0]) == 0 < np.ptp(table[:, 0]) or _are_path_names(names)):
        paths = table  # a common start along the first row: the paths run down
    else:
        places, stems = _steps_across(names)
        return (_arrange(table, labels, ["path"]) if "path" in labels else table)[:, places], stems
    places, stems = _steps_across(names)
    return paths[:, places].transpose(1, 0, 2), stems


def _is_every_pair(pairs: np.ndarray) -> bool:
    """Tell two columns that hold every combination of their values once."""
    counts = [len(np.unique(column)) for column in pairs.T]
    return min(counts) > 1 and counts[0] * counts[1] == len(np.unique(pairs, axis=0)) == len(pairs)


def _is_label(column: TableColumn, roles: dict[str, TableColumn], cells: np.ndarray) -> bool:
    """Tell a role's column, or a second name of it, from a variable that merely has such a name, like T."""
    for role, main in roles.items():
        if re.fullmatch(_ROLES[role], fold(column.name)):
            pairs = set(zip(cells[:, main.place], cells[:, column.place], strict=True))
            return len(pairs) == len(set(cells[:, main.place])) or _counts_rows(cells[:, column.place])
    return False


def _is_remarks(column: TableColumn, cells: np.ndarray) -> bool:
    """Tell a column of text by its name too, since it could otherwise be a variable that is spoilt throughout."""
    return bool(_REMARKS.fullmatch(fold(column.name))) and not any(map(is_number, cells))


def _is_row_label(column: TableColumn, cells: np.ndarray) -> bool:
    """Tell an unnamed first column that numbers or names the rows."""
    if fold(column.name) not in ("column 1", "unnamed: 0", "index"):
        return False
    return not any(map(is_number, cells)) or _counts_rows(cells)


def _counts_rows(cells: np.ndarray) -> bool:
    start = int(text(cells[0]) == "1")
    return all(text(cell) == str(row) for row, cell in enumerate(cells, start))


def _times(cells: np.ndarray, as_numbers: Callable[[], np.ndarray], place: Callable[[int], str]) -> np.ndarray:
    """Return values that sort the steps in time, from numbers, dates or labels such as t12."""
    codes, labels = pd.factorize(cells)
    if all(map(is_number, labels)):
        return as_numbers()

    def quote(label: int) -> str:
        return f"{text(labels[label])!r} on {place(int(np.argmax(codes == label)))}"

    dated = [found for found in map(parse_date, labels) if found]
    if len(dated) == len(labels):
        days = resolve_dates(dated, None, quote, [])
        return (
            days + pd.to_timedelta([found.time.seconds - (found.time.offset or 0) for found in dated], unit="s")
        ).to_numpy()[codes]
    numbered = [_STEP_NAME.fullmatch(text(label)) for label in labels]
    if None in numbered or dated:
        odd = numbered.index(None) if None in numbered else 0
        raise InputError(f"The step {quote(odd)} is neither a number nor a date like the others. Correct it.")
    return np.array([float(found[2]) for found in numbered if found])[codes]


def _arrange(table: np.ndarray, labels: dict[str, np.ndarray], roles: Sequence[str]) -> np.ndarray:
    """Return an array with an axis per role, then the table's columns. Each combination must have one row."""
    codes, levels = zip(*(pd.factorize(labels[role], role == "step") for role in roles), strict=True)
    shape = [len(level) for level in levels]
    position = np.ravel_multi_index(codes, shape)
    order = np.argsort(position)
    wrong = np.flatnonzero(np.append(position[order], math.prod(shape)) != np.arange(len(table) + 1))
    if len(wrong):
        is_repeat = 0 < wrong[0] < len(table) and position[order[wrong[0]]] < wrong[0]
        where = np.unravel_index(wrong[0] - is_repeat, shape)
        which = ", ".join(f"{role} {text(level[at])}" for role, level, at in zip(roles, levels, where, strict=True))
        raise InputError(f"It has {'two rows' if is_repeat else 'no row'} for {which}; each needs one. {_LAYOUTS}")
    return table[order].reshape(*shape, -1)


def _are_path_names(names: Sequence[str]) -> bool:
    return all(re.fullmatch(rf"({_ROLES['path']}) ?\d+", fold(name)) for name in names)


def _steps_across(names: Sequence[str]) -> tuple[np.ndarray, list[str] | None]:
    """Return the columns' places by (number, variable), from names such as t0, t1 or oil_0, gas_0, oil_1, gas_1."""
    if all(map(parse_date, names)):
        return np.argsort(_times(np.array(names, object), lambda: np.empty(0), lambda _: "the header"))[:, None], None
    if all(map(is_number, names)):
        return np.argsort([float(name.replace(",", ".")) for name in names])[:, None], None
    stems: dict[str, dict[float, int]] = {}
    for place, name in enumerate(names):
        found = _STEP_NAME.fullmatch(name)
        if found is None:
            raise InputError(f"The columns {listed(names, 5)} are not numbered steps or paths. {_LAYOUTS}")
        stems.setdefault(found[1], {})[float(found[2])] = place
    numbers = sorted(next(iter(stems.values())))
    if any(sorted(places) != numbers for places in stems.values()) or len(numbers) * len(stems) < len(names):
        raise InputError(f"The columns of {listed(stems)} are not numbered alike. Give each the same steps, once.")
    places = np.array([[stem[number] for stem in stems.values()] for number in numbers])
    return places, list(stems) if len(stems) > 1 else None


def _data_rows(grid: Grid) -> tuple[int | None, np.ndarray]:
    """Return the header's row, if there is one, and the rows of data, without titles, units and remarks at the end.

    Paths have no dates to mark their rows. So a row is left out only if it plainly is no data; a doubtful one is kept,
    and its cells are then reported as spoilt.
    """
    filled = (grid.cells != "").sum(axis=1)
    numeric = [row for row in sampled(np.arange(len(grid.cells))).tolist() if any(map(is_number, grid.cells[row]))]
    if not numeric:
        raise InputError(f"It has no rows of numbers. {_LAYOUTS}")
    width = int(np.median(filled[numeric]))
    first = _first_data_row(grid, width)
    last = len(grid.cells) - 1
    sample = [row for row in numeric if row >= first and filled[row] >= width] or [first]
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
        rows = rows[(grid.cells[rows] != grid.cells[row]).any(axis=1)]
    return header, rows


def _is_evenly_spaced(values: np.ndarray) -> bool:
    """Tell numbers that are evenly spaced from 0 or 1, as simulated values never are."""
    steps = np.diff(values)
    return (
        len(values) >= _LEAST_SPACED
        and values[0] in (0, 1)
        and steps[0] > 0
        and np.allclose(steps, steps[0], rtol=_SPACING_TOLERANCE)
    )


def _roles(cells: Sequence[Cell] | np.ndarray) -> int:
    return sum(any(re.fullmatch(role, fold(cell)) for cell in cells) for role in _ROLES.values())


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
        if not found or _roles(filled[: len(_ROLES)]):
            continue
        if (len(filled) - len(found) > len(_ROLES) or is_short) and not (is_headed and is_number(filled[0])):
            continue
        values = np.array([np.nanmin(number[:2]) for number in found])
        # pandas heads columns with 0, 1, 2 and so on.
        is_numbering = _is_evenly_spaced(values) or values.tolist() in ([0, 1], [1, 2])
        if row + 1 == len(grid.cells) or not (is_numbering and row == start):
            return row
    raise InputError(f"It has no rows of numbers. {_LAYOUTS}")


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
