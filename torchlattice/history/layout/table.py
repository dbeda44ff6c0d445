"""Turning the grid of one sheet into dated series of floats.

`DatedTable` runs the steps in order. It finds the rows of data, names the columns, reads the rows' stamps, sorts the
columns into numbers and text, spreads a long table into series, and places the rows in time.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.cells.numbers import NumberReader, numeral
from torchlattice.history.common.clock_changes import WallTimes
from torchlattice.history.common.frequency import interval_lengths
from torchlattice.history.common.grid import Grid, NoTable, text
from torchlattice.history.common.messages import counted, day, listed, setting
from torchlattice.history.common.settings import DateRange, ReadSettings
from torchlattice.history.common.zones import localized, nanoseconds
from torchlattice.history.layout import usgs
from torchlattice.history.layout.clock_clues import clue_columns, gather
from torchlattice.history.layout.data_rows import DataRows
from torchlattice.history.layout.date_column import DateColumn, choose_date_column, date_columns
from torchlattice.history.layout.headers import TableColumn, find, fold, is_identifier, matches, name_columns
from torchlattice.history.layout.reshaping import dates_downward, naming_columns, side_by_side, spread
from torchlattice.history.layout.stamps import StampReader, Stamps
from torchlattice.history.layout.timeline import IntradayTimes, Timeline, daily_timeline

_POWER_PRICE = re.compile(r"\b(rrp|lmp|price|prix)|preis|/ ?mwh")


def tables_in(grid: Grid, settings: ReadSettings) -> list["DatedTable"]:
    """Return the sheet's table, or its several if they stand side by side."""
    if len(grid.cells) < 2:
        raise NoTable(f"It {'has one row only' if len(grid.cells) else 'is empty'}. Download it again.")
    grid, found = dates_downward(grid, settings.water_year)
    parts = side_by_side(grid, found)
    if len(parts) == 1:
        return [DatedTable(grid, choose_date_column(grid, found, settings.date_column), settings, found)]
    tables = [DatedTable(part, choose_date_column(part, date_columns(part), None), settings) for part in parts]
    names = [column.name for table in tables for column in table.series]
    if len(set(names)) < len(names):
        for number, table in enumerate(tables, 1):
            title = next((text(cell) for cell in table.above[:-1].flat if cell != ""), f"table {number}")
            table.series = [
                replace(column, name=f"{title} {column.name}", aliases=column.aliases | {fold(title)})
                for column in table.series
            ]
    return tables


class DatedTable:
    """A sheet whose layout is known. Numbers are read on request, so a flaw in an unused column does no harm."""

    def __init__(self, grid: Grid, dates: DateColumn, settings: ReadSettings, found: Sequence[DateColumn] = ()) -> None:
        """`found` are all the sheet's columns of dates, of which `dates` is the one that dates the rows."""
        body = DataRows(grid, dates)
        self.grid = grid
        self.sheet = ""  # its name, if the table goes on in other sheets
        self.rows = body.rows
        self.settings = settings
        self.above = grid.cells[: body.header_end]
        self.cells = grid.cells[body.rows]
        is_continental = grid.separator == ";" or re.match(r"\d+\.\d+\.\d", text(self.cells[0, dates.place]))
        is_usgs = usgs.is_usgs(self.above)
        self.numbers = NumberReader(
            settings.decimal,
            [*settings.missing, *self._declared_codes(), *usgs.GAP_WORDS * is_usgs],
            lambda: (self.cells[:, column.place] for column in numeric),
            point_is_usual=not is_continental,
        )
        has_data = (self.cells != "").any(axis=0) | (self.above[-1:] != "").any(axis=0)
        places = [place for place in np.flatnonzero(has_data).tolist() if place != dates.place]
        columns = name_columns(self.above, dates.place, places)
        columns = [column for column in columns if not self._is_row_number(column)]
        naming = [column for name in settings.name_column for column in matches(name, columns)]
        free = [column for column in columns if not any(column is key for key in naming)]
        reader = StampReader(self.cells, free, settings.date_order, self._place, grid.notes)
        stamps = reader.read(
            dates, body.written_dates[body.rows], [other for other in found if other.place != dates.place]
        )
        self.written_days = stamps.days
        if dates.numeric_form:
            grid.notes.append(f"dates read as {dates.numeric_form}")
        columns = [column for column in columns if not any(column is used for used in stamps.used)]
        if is_usgs:
            usgs.note_dry_spells(self.cells, grid.notes)
            columns = usgs.described(columns, self.above, grid.notes)
        numeric = [column for column in columns if self.numbers.holds_numbers(self.cells[:, column.place])]
        numeric_places = {column.place for column in numeric}
        self.words = [column for column in columns if column.place not in numeric_places]
        keys = [find(name, columns, "name_column") for name in settings.name_column]
        is_intraday = stamps.is_intraday
        clues = {column.place for column in clue_columns(self.cells, columns) if is_intraday}
        keys = keys or naming_columns(
            self.cells,
            stamps.standard if is_intraday else stamps.days,
            [column for column in self.words if column.place not in clues],
            [] if settings.intraday else [column for column in numeric if column.place not in clues],
        )
        self.series = spread(self.cells, keys, self.words, numeric)
        if keys:
            grid.notes.append(f"a long table, with series named by {listed(key.name for key in keys)}")
            self.words = []
        self.timeline = (
            self._intraday(stamps, columns) if is_intraday else daily_timeline(stamps, settings.timezone, grid.notes)
        )

    @property
    def days(self) -> pd.DatetimeIndex:
        """Each row's local day, after any shift."""
        return self.timeline.days + pd.Timedelta(days=self.settings.shift)

    @property
    def notes(self) -> list[str]:
        return [*self.grid.notes, *self.numbers.notes]

    def _place(self, row: int) -> str:
        return self.grid.place(self.rows[row])

    def _declared_codes(self) -> list[str]:
        """Return the codes in a preamble such as "Missing data are indicated by -99.99"."""
        lines = (" ".join(map(text, row)) for row in self.above)
        return [code for line in lines if "missing" in line.lower() for code in re.findall(r"-99+(?:\.9+)?", line)]

    def _is_row_number(self, column: TableColumn) -> bool:
        if not re.fullmatch(r"column 1|unnamed: 0|#|no\.?", fold(column.name)):
            return False
        return all(text(cell).isdecimal() for cell in self.cells[:, column.place]) and (
            len(set(self.cells[:, column.place])) == len(self.cells) > max(map(int, self.cells[:, column.place])) / 2
        )

    def _intraday(self, stamps: Stamps, columns: Sequence[TableColumn]) -> Timeline:
        clues = gather(self.cells, columns, stamps.heading, stamps.marks, stamps.times, self.settings.timezone)
        series = np.zeros(len(self.cells), dtype=int)
        for number, column in enumerate(self.series):
            series[column.rows if column.rows is not None else []] = number
        labels = {column.place for column in columns if is_identifier(column.name)}
        places = sorted({column.place for column in self.series} - labels)
        filled = np.array([not all(map(self.numbers.is_gap, cells)) for cells in self.cells[:, places]])

        def values(row: int) -> tuple[str, ...]:
            """A zero counts as empty, since some publishers fill the skipped hour with it."""
            cells = [(cell, numeral(cell)) for cell in self.cells[row, places]]
            return tuple(text(cell) if number and 0 not in number[:2] else "" for cell, number in cells)

        wall = WallTimes(stamps.times, filled, series, values, clues.passes)
        return IntradayTimes(stamps, wall, clues, self.settings, self._place, self.grid.notes).timeline(self.grid.zone)

    def read(self, column: TableColumn, name: str, span: DateRange) -> pd.Series:
        """Return the column's values in `span`, oldest first, one for each date."""
        timeline = self.timeline
        moments = nanoseconds(timeline.index)
        rows = np.arange(len(self.cells)) if column.rows is None else column.rows
        if moments[rows[0]] > moments[rows[-1]]:
            rows = rows[::-1]
        if len(back := np.flatnonzero(np.diff(self.written_days[rows]) < 0)):
            self.grid.notes.append(f"sorted dates that were out of order, as at {self._place(rows[back[0] + 1])}")
        rows = rows[timeline.kept[rows]]
        rows = rows[np.argsort(moments[rows], kind="stable")]
        is_power = timeline.clock is not None and any(map(_POWER_PRICE.search, column.aliases))
        cells = self.cells[rows, column.place]
        values = self.numbers.read(cells, column.name, lambda row: self._place(rows[row]), is_power=is_power)
        days = self.days[rows]
        inside = span.covers(days)
        rows, values, days = rows[inside], values[inside], days[inside]
        if self.settings.intraday:
            daily = self._one_a_day(pd.Series(values, days, name=name), moments[rows])
            return daily.set_axis(localized(daily.index, self.settings.timezone))
        shift = pd.Timedelta(days=self.settings.shift)
        dates = timeline.index[rows] + shift if timeline.clock else localized(days, self.settings.timezone)
        series = self._without_repeats(pd.Series(values, dates, name=name), column, rows)
        if timeline.clock:
            timeline.clock.attach(series)
        return series

    def _one_a_day(self, series: pd.Series, moments: np.ndarray) -> pd.Series:
        rule = self.settings.intraday
        if series.index.is_unique:
            return series
        self.grid.notes.append(f"kept the {rule} value of each day")
        distinct, entries = np.unique(moments, return_inverse=True)
        clock = self.timeline.clock
        lengths = interval_lengths(distinct, are_ends=bool(clock.interval)) if clock and rule == "mean" else None
        if lengths is None or lengths.min() == lengths.max():
            return series.groupby(level=0).agg(rule)
        # Where the resolution changes, an hour counts for as much as four quarter-hours.
        weights = series.notna() * (lengths[entries] / lengths.min())
        return (series * weights).groupby(level=0).sum() / weights.groupby(level=0).sum()

    def _without_repeats(self, series: pd.Series, column: TableColumn, rows: np.ndarray) -> pd.Series:
        if series.index.is_unique:
            return series
        is_timed = self.timeline.clock is not None
        by_date = series.groupby(level=0)
        clashes = by_date.max() > by_date.min()
        if clashes.any():
            moment = clashes.idxmax()
            same = np.flatnonzero(series.index == moment)
            one, other = sorted(rows[same[[np.nanargmin(series.iloc[same]), np.nanargmax(series.iloc[same])]]])
            quoted = [f"{text(self.cells[row, column.place])} on {self._place(row)}" for row in (one, other)]
            remedy = (
                f"if the clock went back then, set {setting('timezone')} to the file's zone, such as Europe/Berlin"
                if is_timed
                else f"if they are times of one day, set {setting('intraday')} to first, last or mean"
            )
            raise InputError(
                f"Conflicting duplicate dates: on {day(moment)}, {column.name!r} is {' and '.join(quoted)}. Delete "
                f"the wrong row. If the rows are different series, set {setting('name_column')}; {remedy}."
            )
        hint = " (set `timezone` if the clock went back then)" if is_timed and series.index.tz is None else ""
        self.grid.notes.append(f"dropped {counted(len(series) - len(clashes), 'repeated row')}{hint}")
        return by_date.first()
