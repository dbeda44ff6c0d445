"""Finding the column that holds the dates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchlattice.errors import InputError
from torchlattice.history.cells.dates import BARE, Spelling, spell
from torchlattice.history.cells.numbers import is_number
from torchlattice.history.common.grid import Cell, Grid, NoTable, sample, text
from torchlattice.history.common.messages import listed, setting
from torchlattice.history.layout.headers import fold, is_date_word

# Few other numbers look like these. Any other bare number needs a date's name above it, or no name.
_TELLING = ("YYYYMMDD", "YYYYMM", "YYYYMMDDhhmm")


@dataclass(frozen=True)
class DateColumn:
    place: int
    name: str
    bare: str | None  # the key in BARE, if the dates are written as numbers
    count: int  # of dates in the sample
    distinct: int

    def spell(self, cell: Cell) -> Spelling | None:
        return _speller(self.bare)(cell)


def _speller(bare: str | None) -> Callable[[Cell], Spelling | None]:
    return spell if bare is None else lambda cell: BARE[bare](text(cell))


def date_columns(grid: Grid) -> list[DateColumn]:
    """Return every column that holds dates, from left to right."""
    rows = grid.cells[sample(len(grid.cells))]
    found = [column for place in range(rows.shape[1]) if (column := _examine(rows[:, place], place, False))]
    # A stray date in a title or a note does not make a column of dates.
    return [column for column in found if column.count >= min(3, max(other.count for other in found))]


def _examine(cells: np.ndarray, place: int, is_chosen: bool) -> DateColumn | None:
    numeric = [cell for cell in cells if is_number(cell)]
    bare = None
    dated = [row for row, cell in enumerate(cells) if spell(cell)]
    if len(dated) <= len(numeric) > 0 and len(dated) < max(3, len(numeric) / 4):
        few = [text(cell) for cell in numeric[:: 1 + len(numeric) // 40]]
        bare = max(BARE, key=lambda name: sum(BARE[name](cell) is not None for cell in few))
        dated = [row for row, cell in enumerate(cells) if _speller(bare)(cell)]
    if not dated or len(dated) < (0.6 if bare else 0.25) * len(numeric):
        return None
    above = [text(cell) for cell in cells[: dated[0]] if cell != ""]
    if bare and not is_chosen and not any(map(is_date_word, above)):
        steps = np.diff([float(text(cells[row]).replace(",", ".")) for row in dated])
        is_ordered = steps.any() and min((steps > 0).sum(), (steps < 0).sum()) <= max(len(steps) > 2, len(steps) / 20)
        if not is_ordered or not (bare in _TELLING or (place == 0 and not above)):
            return None
    return DateColumn(place, above[-1] if above else "", bare, len(dated), len(set(cells[dated])))


def choose(grid: Grid, found: list[DateColumn], wanted: str | None) -> DateColumn:
    if wanted is not None:
        return _named(grid, wanted)
    if not found:
        start = " | ".join(map(text, grid.cells[min(1, len(grid.cells) - 1)]))[:100]
        raise NoTable(
            f"No column of dates was found; a row reads {start!r}. Name the column with {setting('date_column')} "
            f"or, if the row is split wrongly, set {setting('separator')}."
        )
    most = max(column.distinct for column in found)
    full = [column for column in found if column.distinct > 0.7 * most]
    best, *rivals = sorted(full, key=lambda column: not is_date_word(column.name))
    rows = grid.cells[sample(len(grid.cells))]
    for rival in rivals:
        pairs = [(best.spell(row[best.place]), rival.spell(row[rival.place])) for row in rows]
        if all(one.parts == other.parts for one, other in pairs if one and other):
            continue
        names = listed(column.name or column.place + 1 for column in (best, rival))
        left, right = sorted((best.place, rival.place))
        between, after = rows[:, left + 1 : right], rows[:, right + 1 :]
        if any(map(is_number, between.flat)) and any(map(is_number, after.flat)):
            raise InputError(f"It has two columns of different dates, {names}. Choose with {setting('date_column')}.")
        grid.notes.append(f"dated by the first of {names} (set `date_column` for the other)")
    return best


def _named(grid: Grid, wanted: str) -> DateColumn:
    rows = grid.cells[sample(len(grid.cells))]
    places = [place for place, cells in enumerate(rows.T) if fold(wanted) in map(fold, cells[:100])]
    if wanted.isdecimal() and 1 <= int(wanted) <= rows.shape[1]:
        places = [int(wanted) - 1]
    for place in places:
        if column := _examine(rows[:, place], place, True):
            return column
    if places:
        example = text(rows[len(rows) // 2, places[0]])
        raise InputError(
            f"Column {wanted!r} holds values such as {example!r}, which are not dates in a known spelling. "
            f"Check {setting('date_column')}, or save the dates as YYYY-MM-DD."
        )
    raise NoTable(f"There is no column {wanted!r}. Set {setting('date_column')} to a name, or a number from 1.")
