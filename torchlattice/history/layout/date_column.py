"""Finding the column of a grid that holds the dates.

Every column is examined on a sample of its rows. If several hold dates, the fullest is taken, and among those one
whose header is a word for a date.
"""

import re
from dataclasses import dataclass

import numpy as np

from torchlattice.errors import InputError
from torchlattice.history.cells.dates import NUMERIC_DATES, WrittenDate, parse_date
from torchlattice.history.cells.numbers import is_number
from torchlattice.history.common.grid import Cell, Grid, NoTable, sampled, text
from torchlattice.history.common.messages import listed, setting
from torchlattice.history.layout.clock_clues import is_utc
from torchlattice.history.layout.headers import fold, is_date_word

# Few other numbers look like these. Any other plain number needs a date's name above it, or no name.
_UNMISTAKABLE = ("YYYYMMDD", "YYYYMM", "YYYYMMDDhhmm")
# Such a column says when a row was recorded, not which time it is about.
_RECORDED = re.compile(r"^(created|publish|last ?(changed|updated))")
LEAST_DATES = 3  # a stray date in a title or a note does not make a column of dates
# The dates that a column needs, as a share of its numbers. Numbers pass for dates by chance, so they need more.
_TEXT_SHARE, _NUMERIC_SHARE = 0.25, 0.6
_TRIAL_CELLS = 40  # on which each numeric form is tried
_DISORDER_SHARE = 0.05  # of the steps, which may go backwards in dates but would be about half in prices
_FULL_SHARE = 0.7  # of the most distinct dates in any column; a column with fewer does not date the rows
_NAME_ROWS = 100  # in which a name that the user gave is looked for


@dataclass(frozen=True)
class DateColumn:
    place: int
    name: str
    numeric_form: str | None  # the key in NUMERIC_DATES, if the dates are written as numbers
    count: int  # of dates in the sample
    distinct: int

    def parse_date(self, cell: Cell) -> WrittenDate | None:
        return NUMERIC_DATES[self.numeric_form](text(cell)) if self.numeric_form else parse_date(cell)


def date_columns(grid: Grid) -> list[DateColumn]:
    """Return every column that holds dates, from left to right."""
    rows = sampled(grid.cells)
    found = [column for place in range(rows.shape[1]) if (column := _examine(rows[:, place], place, False))]
    return [column for column in found if column.count >= min(LEAST_DATES, max(other.count for other in found))]


def _examine(cells: np.ndarray, place: int, is_chosen: bool) -> DateColumn | None:
    """Return the column if it holds dates. `is_chosen` says that the user named it, which spares it some tests."""
    numeric = [cell for cell in cells if is_number(cell)]
    numeric_form = None
    dated = [row for row, cell in enumerate(cells) if parse_date(cell)]
    if len(dated) <= len(numeric) > 0 and len(dated) < max(LEAST_DATES, _TEXT_SHARE * len(numeric)):
        few = [text(cell) for cell in numeric[:: 1 + len(numeric) // _TRIAL_CELLS]]
        numeric_form = max(NUMERIC_DATES, key=lambda name: sum(NUMERIC_DATES[name](cell) is not None for cell in few))
        dated = [row for row, cell in enumerate(cells) if NUMERIC_DATES[numeric_form](text(cell))]
    if not dated or len(dated) < (_NUMERIC_SHARE if numeric_form else _TEXT_SHARE) * len(numeric):
        return None
    above = [text(cell) for cell in cells[: dated[0]] if cell != ""]
    if numeric_form and not is_chosen and not any(map(is_date_word, above)):
        steps = np.diff([float(text(cells[row]).replace(",", ".")) for row in dated])
        backward = min((steps > 0).sum(), (steps < 0).sum())
        is_ordered = steps.any() and backward <= max(len(steps) > 2, _DISORDER_SHARE * len(steps))
        if not is_ordered or not (numeric_form in _UNMISTAKABLE or (place == 0 and not above)):
            return None
    return DateColumn(place, above[-1] if above else "", numeric_form, len(dated), len(set(cells[dated])))


def choose_date_column(grid: Grid, found: list[DateColumn], wanted: str | None) -> DateColumn:
    """Return the column that the user `wanted`, or else the best of those `found`."""
    if wanted is not None:
        return _named(grid, wanted)
    if not found:
        start = grid.shown(min(1, len(grid.cells) - 1))
        raise NoTable(
            f"No column of dates was found; a row reads {start}. Name the column with {setting('date_column')} "
            f"or, if the row is split wrongly, set {setting('separator')}."
        )
    about = [column for column in found if not _RECORDED.search(fold(column.name))]
    found = about if any(column.distinct > 1 for column in about) else found
    most = max(column.distinct for column in found)
    full = [column for column in found if column.distinct > _FULL_SHARE * most]
    best, *rivals = sorted(full, key=lambda column: not is_date_word(column.name))
    rows = sampled(grid.cells)
    for rival in rivals:
        pairs = [(best.parse_date(row[best.place]), rival.parse_date(row[rival.place])) for row in rows]
        if all(one.parts == other.parts for one, other in pairs if one and other):
            continue
        names = listed(column.name or column.place + 1 for column in (best, rival))
        left, right = sorted((best.place, rival.place))
        between, after = rows[:, left + 1 : right], rows[:, right + 1 :]
        is_other_clock = is_utc(best.name) != is_utc(rival.name)
        if any(map(is_number, between.flat)) and any(map(is_number, after.flat)) and not is_other_clock:
            raise InputError(f"It has two columns of different dates, {names}. Choose with {setting('date_column')}.")
        grid.notes.append(f"dated by the first of {names} (set `date_column` for the other)")
    return best


def _named(grid: Grid, wanted: str) -> DateColumn:
    rows = sampled(grid.cells)
    places = [place for place, cells in enumerate(rows.T) if fold(wanted) in map(fold, cells[:_NAME_ROWS])]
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
