"""Turning the grid of one sheet into dated series of floats.

`Table` runs the steps in order. It finds the rows of data, reads their dates and times of day, names the columns,
sorts them into numbers and text, and spreads a long table into series.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.cells.date_order import resolve_dates
from torchlattice.history.cells.dates import time_of_day
from torchlattice.history.cells.numbers import NumberReader
from torchlattice.history.common.grid import Grid, NoTable, sample_rows, text
from torchlattice.history.common.messages import counted, day, listed, setting
from torchlattice.history.common.settings import DateRange, Settings
from torchlattice.history.layout.data_rows import find_body
from torchlattice.history.layout.date_column import DateColumn, choose_date_column, date_columns
from torchlattice.history.layout.headers import Column, find, fold, name_columns
from torchlattice.history.layout.reshaping import dates_downward, naming_columns, side_by_side, spread

_HOUR_WORD = re.compile(r"(delivery )?hours?( ending| beginning)?|he|hr|stunde|heure|hora|ora|час")

_INTRADAY_ROWS = 1.5  # times a day, on average, above which days usually have several


def tables_in(grid: Grid, settings: Settings) -> list["Table"]:
    """Return the sheet's table, or its several if they stand side by side."""
    if len(grid.cells) < 2:
        raise NoTable(f"It {'has one row only' if len(grid.cells) else 'is empty'}. Download it again.")
    grid, found = dates_downward(grid)
    parts = side_by_side(grid, found)
    if len(parts) == 1:
        return [Table(grid, choose_date_column(grid, found, settings.date_column), settings)]
    tables = [Table(part, choose_date_column(part, date_columns(part), None), settings) for part in parts]
    names = [column.name for table in tables for column in table.series]
    if len(set(names)) < len(names):
        for number, table in enumerate(tables, 1):
            title = next((text(cell) for cell in table.above[:-1].flat if cell != ""), f"table {number}")
            table.series = [
                replace(column, name=f"{title} {column.name}", aliases=column.aliases | {fold(title)})
                for column in table.series
            ]
    return tables


def _hours(cells: np.ndarray) -> np.ndarray | None:
    """Read 0 to 23, 1 to 24 or 00 - 01 as the hour's start."""
    found = [re.fullmatch(r"([01]?\d|2[0-5])(?:\s*-\s*\d\d?)?", text(cell)) for cell in cells]
    if not all(found):
        return None
    hours = np.array([int(hour[1]) for hour in found if hour])
    return hours - (hours.min() == 1 and hours.max() > 23)


class Table:
    """A sheet whose layout is known. Numbers are read on request, so a flaw in an unused column does no harm."""

    def __init__(self, grid: Grid, dates: DateColumn, settings: Settings) -> None:
        body = find_body(grid, dates)
        self.grid = grid
        self.rows = body.rows
        self.settings = settings
        self.above = grid.cells[: body.header_end]
        self.cells = grid.cells[body.rows]
        labels = self.cells[:, dates.place]
        self.days = resolve_dates(
            body.written_dates,
            settings.date_order,
            lambda row: f"{text(labels[row])!r} on {self._place(row)}",
            grid.notes,
        )
        if dates.numeric_form:
            grid.notes.append(f"dates read as {dates.numeric_form}")
        is_continental = grid.separator == ";" or re.match(r"\d+\.\d+\.\d", text(labels[0]))
        self.numbers = NumberReader(
            settings.decimal,
            [*settings.missing, *self._declared_codes()],
            lambda: (self.cells[:, column.place] for column in numeric),
            point_is_usual=not is_continental,
        )
        has_data = (self.cells != "").any(axis=0) | (self.above[-1:] != "").any(axis=0)
        places = [place for place in np.flatnonzero(has_data).tolist() if place != dates.place]
        columns = name_columns(self.above, dates.place, places)
        columns = [column for column in columns if not self._is_row_number(column)]
        clock, seconds = self._clock(columns)
        seconds = seconds + np.array([written_date.seconds for written_date in body.written_dates])
        self.timestamps = self._timestamps(
            seconds, np.array([written_date.offset for written_date in body.written_dates])
        )
        columns = [column for column in columns if column is not clock]
        numeric = [column for column in columns if self.numbers.holds_numbers(self.cells[:, column.place])]
        numeric_places = {column.place for column in numeric}
        self.words = [column for column in columns if column.place not in numeric_places]
        keys = [find(name, columns, "name_column") for name in settings.name_column]
        keys = keys or naming_columns(self.cells, self.timestamps, self.words, [] if settings.intraday else numeric)
        self.series = spread(self.cells, keys, self.words, numeric)
        if keys:
            grid.notes.append(f"a long table, with series named by {listed(key.name for key in keys)}")
            self.words = []

    @property
    def notes(self) -> list[str]:
        return [*self.grid.notes, *self.numbers.notes]

    def _place(self, row: int) -> str:
        return self.grid.place(self.rows[row])

    def _declared_codes(self) -> list[str]:
        """Return the codes in a preamble such as "Missing data are indicated by -99.99"."""
        lines = (" ".join(map(text, row)) for row in self.above)
        return [code for line in lines if "missing" in line.lower() for code in re.findall(r"-99+(?:\.9+)?", line)]

    def _is_row_number(self, column: Column) -> bool:
        if not re.fullmatch(r"column 1|unnamed: 0|#|no\.?", fold(column.name)):
            return False
        return all(text(cell).isdecimal() for cell in self.cells[:, column.place]) and (
            len(set(self.cells[:, column.place])) == len(self.cells) > max(map(int, self.cells[:, column.place])) / 2
        )

    def _clock(self, columns: Sequence[Column]) -> tuple[Column | None, np.ndarray]:
        """Return the column of times of day, if there is one, and its seconds since midnight."""
        for column in columns:
            cells = self.cells[:, column.place]
            if fold(column.name) == "time":
                cells = np.array([re.sub(r"^(\d\d?)(\d\d)(\d\d)$", r"\1:\2:\3", text(cell)) for cell in cells], object)
            if _HOUR_WORD.fullmatch(fold(column.name)) and (hours := _hours(cells)) is not None:
                return column, 3600.0 * hours
            if all(time_of_day(cell) is not None for cell in cells[sample_rows(len(cells))]):
                return column, np.array([time_of_day(cell) or 0.0 for cell in cells])
        return None, np.zeros(len(self.cells))

    def _timestamps(self, seconds: np.ndarray, offsets: np.ndarray) -> pd.DatetimeIndex:
        """Keep times only where days usually have several. Otherwise a row belongs to the day that it names."""
        if offsets.min() < offsets.max():
            seconds = seconds - offsets + offsets.min()  # standard time, so that no hour repeats in autumn
        timestamps = self.days + pd.to_timedelta(seconds, unit="s")
        if timestamps.nunique() > _INTRADAY_ROWS * self.days.nunique():
            return timestamps
        if seconds.any():
            self.grid.notes.append("times of day ignored")
        return self.days

    def read(self, column: Column, name: str, span: DateRange) -> pd.Series:
        """Return the column's values in `span`, oldest first, one for each date."""
        rule = self.settings.intraday
        rows = np.arange(len(self.cells)) if column.rows is None else column.rows
        if self.timestamps[rows[0]] > self.timestamps[rows[-1]]:
            rows = rows[::-1]
        if len(back := np.flatnonzero(self.days[rows[1:]] < self.days[rows[:-1]])):
            self.grid.notes.append(f"sorted dates that were out of order, as at {self._place(rows[back[0] + 1])}")
        rows = rows[np.argsort(self.timestamps[rows], kind="stable")]
        dates = (self.days if rule else self.timestamps)[rows] + pd.Timedelta(days=self.settings.shift)
        values = self.numbers.read(self.cells[rows, column.place], column.name, lambda row: self._place(rows[row]))
        inside = span.covers(dates)
        series = pd.Series(values, dates, name=name)[inside]
        rows = rows[inside]
        if series.index.is_unique:
            return series
        by_date = series.groupby(level=0)
        if rule:
            self.grid.notes.append(f"kept the {rule} value of each day")
            return by_date.agg(rule)
        clashes = by_date.max() > by_date.min()
        if clashes.any():
            moment = clashes.idxmax()
            same = np.flatnonzero(series.index == moment)
            one, other = sorted(rows[same[[np.nanargmin(series.iloc[same]), np.nanargmax(series.iloc[same])]]])
            quoted = [f"{text(self.cells[row, column.place])} on {self._place(row)}" for row in (one, other)]
            raise InputError(
                f"Conflicting duplicate dates: on {day(moment)}, {column.name!r} is {' and '.join(quoted)}. Delete "
                f"the wrong row. If the rows are different series, set {setting('name_column')}; if they are times "
                f"of one day, set {setting('intraday')} to first, last or mean."
            )
        self.grid.notes.append(f"dropped {counted(len(series) - len(clashes), 'repeated row')}")
        return by_date.first()
