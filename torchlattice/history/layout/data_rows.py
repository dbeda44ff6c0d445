"""Telling the rows of data in a grid from its titles, headers, totals and footnotes.

The data runs from the first row that has a date and a number to the last. Rows between them that have no date are
skipped with a note, unless they look like data with a faulty date, which is an error.
"""

import re
from collections import Counter

import numpy as np

from torchlattice.errors import InputError
from torchlattice.history.cells.dates import NUMERIC_DATES, DateForm, WrittenDates
from torchlattice.history.cells.numbers import is_missing, is_number
from torchlattice.history.common.grid import Grid, NoTable, text
from torchlattice.history.common.messages import counted, setting
from torchlattice.history.layout.date_column import DateColumn
from torchlattice.history.layout.headers import fold, is_date_word

_MONTHS_SPANNED = {DateForm.YEAR: 12, DateForm.QUARTER: 3, DateForm.MONTH: 1, DateForm.SHORT_MONTH: 1}

_TRIAL_ROWS = 200  # that show how far to the right the numbers reach, whatever the file's length


class DataRows:
    """The `rows` of a grid that hold data. Those before `header_end` are titles and headers.

    A row with numbers is never dropped without a note, nor for a date that is spoilt.
    """

    def __init__(self, grid: Grid, dates: DateColumn) -> None:
        self.grid = grid
        self.place = dates.place
        self.labels = grid.cells[:, dates.place]
        # Statistics offices list yearly figures in the same column as monthly ones.
        self.written_dates = WrittenDates.of(
            self.labels, lambda label: dates.parse_date(label) or NUMERIC_DATES["years"](text(label))
        )
        self.is_dated = self.written_dates.codes >= 0
        dated = np.flatnonzero(self.is_dated).tolist()
        first = next(filter(self.has_numbers, dated), None)
        if first is None:
            raise NoTable(
                f"No row has both a date and a number; {grid.place(dated[-1])} reads {grid.shown(dated[-1])}. "
                "Save the values as plain numbers, without units or formulas."
            )
        last = next(filter(self.has_numbers, reversed(dated)))
        while first > 0 and self.continues(first - 1):
            first -= 1
        while last + 1 < len(grid.cells) and self.continues(last + 1):
            last += 1
        self.header_end = first
        self.rows = self.commonest_period(self.walk(first, last))
        check_widths(grid, first, self.rows)
        if first > 1 and not is_date_word(self.labels[first - 1]) and self.has_numbers(first - 1):
            grid.notes.append(f"took {grid.place(first - 1)}, which has numbers but no date, as part of the header")
        if below := len(grid.cells) - 1 - last:
            grid.notes.append(f"skipped {counted(below, 'row')} below the table, from {grid.place(last + 1)}")

    def values(self, row: int) -> list[str | float]:
        return [cell for place, cell in enumerate(self.grid.cells[row]) if place != self.place]

    def has_numbers(self, row: int) -> bool:
        return any(map(is_number, self.values(row)))

    def looks_dated(self, row: int) -> bool:
        """Tell whether the row's label was meant as a date: it starts with a digit, or has more of them than a year."""
        label = text(self.labels[row])
        return label[:1].isdigit() or sum(map(str.isdigit, label)) > 4 or len(re.findall(r"\d+", label)) > 2

    def continues(self, row: int) -> bool:
        """Tell whether a row at the table's edge belongs to it, though its values or its date be spoilt."""
        return bool(self.is_dated[row]) or (self.looks_dated(row) and self.has_numbers(row))

    def walk(self, first: int, last: int) -> np.ndarray:
        """Return the dated rows from `first` to `last`, stopping where a second table starts."""
        headers = {tuple(map(fold, cells)) for cells in self.grid.cells[:first]}
        rows = first + np.flatnonzero(self.is_dated[first : last + 1])
        repeats = self.written_dates[rows].repeats()
        skipped: list[int] = []
        # Only the runs of rows without a date need a look. Each ends before `rows[after]`.
        edges = np.r_[first - 1, rows, last + 1]
        for after in np.flatnonzero(np.diff(edges) > 1).tolist():
            between = range(edges[after] + 1, edges[after + 1])
            for row in between:
                self._check_undated(row, headers)
            if 0 < after < len(rows) and self._starts_table(between, headers, repeats[after]):
                self.grid.notes.append(f"read only the first table; another starts on {self.grid.place(between.start)}")
                rows = rows[:after]
                break
            skipped += between
        if sum(map(self.has_numbers, skipped)) > max(2, len(rows)):
            raise InputError(
                f"Most rows of numbers have no date, first {self.grid.place(skipped[0])}: "
                f"{self.grid.shown(skipped[0])}. Write a whole date on each, or check {setting('date_column')}."
            )
        if skipped:
            self.grid.notes.append(
                f"dropped {counted(len(skipped), 'row')} without a date, first {self.grid.place(skipped[0])}"
            )
        return rows

    def _check_undated(self, row: int, headers: set[tuple[str, ...]]) -> None:
        label = text(self.labels[row])
        is_data = self.has_numbers(row) and tuple(map(fold, self.grid.cells[row])) not in headers
        if is_data and (self.looks_dated(row) or is_missing(label)):
            raise InputError(
                f"There are numbers on {self.grid.place(row)}, but {label[:60]!r} is not a date. "
                "Correct the date, or delete the row."
            )

    def _starts_table(self, between: range, headers: set[tuple[str, ...]], dates_repeat: bool) -> bool:
        """Tell a second table from a page break, a subtotal or a remark."""
        new = [row for row in between if tuple(map(fold, self.grid.cells[row])) not in headers]
        if not new:
            return False
        if dates_repeat:
            return True
        after = [place for place, cell in enumerate(self.values(between.stop)) if is_number(cell)]
        for row in new:
            names = [self.values(row)[place] for place in after]
            are_names = all(name != "" and not is_number(name) for name in names) and not all(map(is_missing, names))
            if are_names and (len(names) > 1 or self.labels[row] != ""):
                raise InputError(
                    f"A table with another header starts on {self.grid.place(row)}: {self.grid.shown(row)}. "
                    f"Save each table as a file of its own, and list them in {setting('path')}."
                )
        return False

    def commonest_period(self, rows: np.ndarray) -> np.ndarray:
        """Keep one length of period, where years or quarters are listed among months."""
        spans = np.array([_MONTHS_SPANNED.get(day.form, 0) for day in self.written_dates.days])
        spans = spans[self.written_dates.codes[rows]]
        usual, count = Counter(spans.tolist()).most_common(1)[0]
        if count < len(rows):
            other = rows[spans != usual][0]
            self.grid.notes.append(
                f"dropped {counted(len(rows) - count, 'row')} for periods of another length, "
                f"first {text(self.labels[other])!r} on {self.grid.place(other)}"
            )
        return rows[spans == usual]


def check_widths(grid: Grid, first: int, rows: np.ndarray) -> None:
    """Refuse rows whose fields have slipped, as an unquoted 1,5 in a comma-separated file makes them."""
    if grid.separator is None:
        return
    widths = grid.widths[rows]
    usual = int(np.bincount(widths).argmax())
    header = int(grid.widths[:first].max(initial=0))
    allowed = header if header > 1 else usual
    # A trailing separator in the header must not hide a row that has one field too many.
    named = int(np.flatnonzero((grid.cells[:first] != "").any(axis=0)).max(initial=0)) + 1
    plain = grid.cells[rows[widths == usual][:_TRIAL_ROWS]]
    reach = max((place + 1 for place, cells in enumerate(plain.T) if any(map(is_number, cells))), default=usual)
    for row in rows[widths > min(allowed, max(usual, named))].tolist():
        beyond = min(allowed, named) if header > 1 else usual
        if any(map(is_number, grid.cells[row, min(beyond, reach) if grid.widths[row] > usual else beyond :])):
            raise InputError(
                f"There are {grid.widths[row]} fields on {grid.place(row)}, where {allowed} are expected. Name every "
                f"column in the header, quote numbers that contain {grid.separator!r}, or set {setting('separator')}."
            )
    needed = int(np.flatnonzero((grid.cells[rows] != "").any(axis=0))[-1]) + 1
    if (
        grid.separator == " "
        and first
        and grid.widths[first - 1] > widths.max()
        and is_date_word(grid.cells[first - 1, 0])
    ):
        raise InputError(
            f"The header on {grid.place(first - 1)} has {grid.widths[first - 1]} words for {usual} columns. Put two "
            "spaces between its names, or save the file as CSV."
        )
    if short := rows[widths < needed].tolist():
        if grid.separator == " ":
            raise InputError(
                f"A field is absent on {grid.place(short[0])}, and spaces do not show which. Mark it with NA, "
                "or save the file as CSV."
            )
        grid.notes.append(f"the last cells are absent from {counted(len(short), 'row')}, first {grid.place(short[0])}")
