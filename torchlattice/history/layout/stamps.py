"""Reading the stamp on each row of a table, as it is written: its date, its time of day and its offset from UTC.

A second column of times on another clock is read here too. `timeline.py` then decides what the stamps mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.cells.date_order import resolve_dates
from torchlattice.history.cells.dates import WrittenDates
from torchlattice.history.common.grid import text
from torchlattice.history.common.messages import listed
from torchlattice.history.common.zones import DAY, HOUR, MINUTE, SECOND, in_nanoseconds, nanoseconds
from torchlattice.history.layout.clock_clues import is_utc, says_ends, zone_in
from torchlattice.history.layout.date_column import DateColumn
from torchlattice.history.layout.headers import TableColumn
from torchlattice.history.layout.times_of_day import TimesOfDay, find_times, wraps

_INTRADAY_ROWS = 1.5  # times a day, on average, above which days usually have several
_FARTHEST_ZONE = 14 * HOUR


@dataclass
class Stamps:
    """The arrays have an entry for each row, and count nanoseconds."""

    days: np.ndarray
    times: np.ndarray  # date and time of day, on the clock as written
    offsets: np.ndarray | None  # of that clock from UTC, if the cells give them
    marks: np.ndarray
    heading: str  # the text over the times
    are_ends: bool | None = None  # None unless the file says
    apart: TimesOfDay | None = None  # if the time of day has columns of its own
    used: Sequence[TableColumn] = ()  # besides the column of dates
    # Where UTC and local times stand side by side: moments in UTC, the local offset at each, and any zone named.
    other_clock: tuple[np.ndarray, np.ndarray, list[str]] | None = None

    @property
    def standard(self) -> np.ndarray:
        """The times, in standard time if their offset changes, so that no hour repeats in autumn."""
        return self.times if self.offsets is None else self.times - self.offsets + self.offsets.min()

    @property
    def is_intraday(self) -> bool:
        return len(pd.unique(self.standard)) > _INTRADAY_ROWS * len(pd.unique(self.days))


@dataclass(frozen=True)
class StampReader:
    cells: np.ndarray  # of the data rows
    columns: Sequence[TableColumn]  # that may hold times of day
    date_order: str | None
    place: Callable[[int], str]
    notes: list[str]

    def read(self, dates: DateColumn, written: WrittenDates, others: Sequence[DateColumn]) -> Stamps:
        stamps = self._own(dates, written, self.notes)
        stamps.are_ends = says_ends(dates.name, self.cells[0, dates.place])
        has_own_times = stamps.is_intraday
        try:
            apart = find_times(self.cells, self.columns, stamps.days, self.place)
        except InputError:
            if not has_own_times:
                raise
            apart = None
        if apart is not None and has_own_times:
            stamps.used = [] if apart.are_periods else apart.columns[:1]
        elif apart is not None:
            self._add(stamps, apart)
        if stamps.is_intraday:
            self._close_days(stamps)
            stamps.other_clock = next(filter(None, (self._other_clock(stamps, other) for other in others)), None)
        return stamps

    def _own(self, dates: DateColumn, written: WrittenDates, notes: list[str]) -> Stamps:
        """Read one column of dates, with any times that its cells hold."""
        # Runs of one day say nothing more about the order of day and month.
        firsts = np.flatnonzero(np.r_[True, np.diff(written.codes) != 0])
        days = resolve_dates(
            [written.days[code] for code in written.codes[firsts]],
            self.date_order,
            lambda run: f"{text(self.cells[firsts[run], dates.place])!r} on {self.place(firsts[run])}",
            notes,
            rows_a_day=self._rows_a_day(written),
        )
        midnights = np.repeat(nanoseconds(days), np.diff(np.r_[firsts, len(self.cells)]))
        heading = dates.name
        if text(self.cells[0, dates.place]).endswith("(UTC)") or "UTC" in (dates.numeric_form or ""):
            heading += " UTC"
        offsets = _offsets(written.offsets)
        if offsets is not None and _are_span_ends(written.seconds, written.offsets):
            offsets, heading = None, f"{heading} start"
        return Stamps(midnights, midnights + in_nanoseconds(written.seconds), offsets, written.marks, heading)

    def _rows_a_day(self, written: WrittenDates) -> float:
        """Count the times in a day, whether the cells of dates hold them or another column does."""
        rows = len(self.cells) / len(pd.unique(written.codes))
        if rows == 1 or written.seconds.any():
            return min(rows, len(pd.unique(written.seconds)))
        return rows if find_times(self.cells, self.columns, written.codes, self.place) else 1

    def _add(self, stamps: Stamps, apart: TimesOfDay) -> None:
        name = apart.columns[0].name
        stamps.apart = apart
        stamps.used = apart.columns
        stamps.heading += f" {name}"
        stamps.are_ends = False if apart.are_starts else says_ends(name)
        stamps.marks = apart.marks
        if apart.lengths is None:
            stamps.times = stamps.times + in_nanoseconds(apart.seconds)
            stamps.offsets = _offsets(apart.offsets) if stamps.offsets is None else stamps.offsets
        else:
            # An offset on the date is that of its midnight, and may not hold all day.
            stamps.times = stamps.days + in_nanoseconds(apart.seconds)
            stamps.offsets = None
        if apart.are_periods and apart.lengths is not None:
            minutes = " and then ".join(str(length // 60) for length in np.unique(apart.lengths)[::-1])
            self.notes.append(f"{name!r} read as periods of {minutes} minutes from midnight")

    def _close_days(self, stamps: Stamps) -> None:
        """Read 24:00 as a sign that times are ends, and likewise a 00:00 that comes last under its date."""
        since_midnight = stamps.times - stamps.days
        if stamps.are_ends is not False and since_midnight.max() == DAY and since_midnight.min() > 0:
            stamps.are_ends = True
        if 2 * wraps(stamps.days, since_midnight / SECOND) <= len(pd.unique(stamps.days)):
            return
        is_last = np.r_[np.diff(stamps.days) != 0, True]
        if stamps.are_ends is False or (since_midnight[is_last] != 0).mean() > 0.5:
            self.notes.append("Warning: times run past midnight under one date, and were all put on that date")
        else:
            stamps.times = stamps.times + DAY * (since_midnight == 0)
            stamps.are_ends = True
            self.notes.append("00:00 comes last under each date, and was read as 24:00")

    def _other_clock(self, stamps: Stamps, other: DateColumn) -> tuple[np.ndarray, np.ndarray, list[str]] | None:
        """Compare the stamps with another column of dates, if just one of the two is in UTC."""
        is_in_utc = is_utc(stamps.heading) if stamps.offsets is None else not stamps.offsets.any()
        example = text(self.cells[0, other.place])
        if is_in_utc == (is_utc(other.name) or example.endswith(("Z", "+00:00"))):
            return None
        if (stamps.offsets is not None and not is_in_utc) or bool(says_ends(other.name)) != bool(stamps.are_ends):
            return None
        written = WrittenDates.of(self.cells[:, other.place], other.parse_date)
        if (written.codes < 0).any():
            return None
        try:
            second = self._own(other, written, [])
            apart = None if second.is_intraday else find_times(self.cells, self.columns, second.days, self.place)
        except InputError:
            return None
        utc, local = (stamps.times, second.times) if is_in_utc else (second.times, stamps.times)
        if apart is not None and is_in_utc:
            since_midnight = in_nanoseconds(apart.seconds)
            # Numbers may count the time since midnight, so only the first of a day is sure to show the offset.
            rows = np.flatnonzero((since_midnight == 0) | (apart.lengths is None))
            utc, local = utc[rows], (local + since_midnight)[rows]
        elif not second.is_intraday or (stamps.apart is not None and stamps.apart.lengths is not None):
            return None
        offsets = local - utc
        if (
            not len(offsets)
            or abs(offsets).max() > _FARTHEST_ZONE
            or (offsets % (15 * MINUTE)).any()
            or np.ptp(offsets) > HOUR
        ):
            return None
        self.notes[:] = [note for note in self.notes if not note.startswith("dated by the first of")]
        self.notes.append(f"UTC and local time stand side by side, in {listed([stamps.heading, other.name])}")
        hints = zone_in(other.name if is_in_utc else stamps.heading)
        is_british = apart is not None and apart.are_periods
        return utc, offsets, [*hints, *["Europe/London"] * is_british]


def _offsets(seconds: np.ndarray) -> np.ndarray | None:
    return None if np.isnan(seconds).all() else in_nanoseconds(np.nan_to_num(seconds))


def _are_span_ends(seconds: np.ndarray, offsets: np.ndarray) -> bool:
    """Tell 13:00-14:00, where what looks like an offset keeps just ahead of the time."""
    return bool(len(np.unique(offsets)) > 2 and ((-offsets - seconds) % 86_400 <= 2 * 3600).mean() > 0.9)
