"""Finding the time of day where it has columns of its own: a clock time, an hour, or a numbered settlement period.

Numbers are read here as if every day had 24 hours. `timeline.py` corrects the days on which it has not.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.cells.times import WrittenTime, time_arrays, time_of_day
from torchlattice.history.common.grid import Cell, sampled, text
from torchlattice.history.layout.headers import TableColumn, words_of

_HOUR_WORD = re.compile(
    r"(delivery |opr |trading |local )?(hours?|hr) ?(end(ing)?|begin(ning)?|start(ing)?|of day|number|no)?"
    r"|he|hb|stunde|heure|hora|ora|uur|time|timme|tunti|godzina|hodina|час"
)
_PERIOD_WORD = re.compile(
    r"((settlement|sett|trading|delivery|dispatch) ?)?(period[eo]?|interval) ?(id|no|number)?"
    r"|sp|tp|isp|ptu|mtu|(half|quarter) ?hour|quarter|qh|viertelstunde|position"
)
_HALF_HOUR_WORD = re.compile(r"(settlement|sett|trading) ?period.*|sp|tp|half ?hour")
_PART_WORD = re.compile(r"(delivery )?(interval|quarter)|qh")
_MINUTE_WORD = re.compile(r"min(utes?|uto)?")
# 2, 2A, 02X, H2, HE 2, or a span such as 02 - 03, whose dash and spaces may have been spoilt by a wrong code page.
_HOUR = re.compile(r"(?:he? ?|hour )?([01]?\d|2[0-5]) ?([abx*]?)(?:\W{0,2}[-\u2013]\W{0,2}(\d\d?) ?[ab]?)?")
_PERIODS_A_DAY = np.array([24, 48, 96, 144, 288])
_PARTS_AN_HOUR = (2, 4, 6, 12)
_LEAST_ROWS_A_DAY = 4  # with fewer, a column of times with gaps is likelier a remark, such as the time of a fixing
_MOST_SPOILT = 0.1  # the share of cells that may be no time, in a column that is still meant as times


@dataclass(frozen=True)
class TimesOfDay:
    columns: list[TableColumn]  # that say the time; the first is the main one
    seconds: np.ndarray
    offsets: np.ndarray  # NaN where none is written
    marks: np.ndarray
    are_starts: bool = False  # as spans and numbers are, whatever the header says
    lengths: np.ndarray | None = None  # in seconds, if the intervals are numbered through the day
    are_periods: bool = False  # which always count the time since midnight, as numbered hours need not


def find_times(
    cells: np.ndarray, columns: Sequence[TableColumn], days: np.ndarray, place: Callable[[int], str]
) -> TimesOfDay | None:
    """Return the times of day, if some column holds them. `days` are the rows' dates, in nanoseconds."""
    found = [times for column in columns if (times := _clock_times(cells[:, column.place], column, days, place))]
    if not found:
        periods = (_periods(cells[:, column.place], column, days) for column in columns)
        return next(filter(None, periods), None)
    # Of two clocks, as for Britain and the continent, the date belongs to the one that starts each day afresh.
    best = min(found, key=lambda times: 2 * wraps(days, times.seconds) > len(np.unique(days)))
    for column in columns:
        best = _with_part_of_hour(best, cells[:, column.place], column)
    return best


def wraps(days: np.ndarray, seconds: np.ndarray) -> int:
    """Count the steps, within one date, from late in the evening to just after midnight."""
    steps = np.diff(seconds)
    if not len(steps) or np.median(steps) <= 0:
        return 0
    return int(((np.diff(days) == 0) & (steps <= -23 * 3600) & (seconds[1:] < 3600)).sum())


def _clock_times(
    cells: np.ndarray, column: TableColumn, days: np.ndarray, place: Callable[[int], str]
) -> TimesOfDay | None:
    name = words_of(column.name)
    if _HOUR_WORD.fullmatch(name) and (cells == "25:00").any():  # numbers, though written as times
        cells = np.array([text(cell).removesuffix(":00") for cell in cells], dtype=object)
    sample = sampled(cells)

    def clock(cell: Cell) -> WrittenTime | None:
        return time_of_day(re.sub(r"^(\d\d?)(\d\d)(\d\d)$", r"\1:\2:\3", text(cell)) if name == "time" else cell)

    def hour(cell: Cell) -> WrittenTime | None:
        found = _HOUR.fullmatch(text(cell).casefold())
        return WrittenTime(3600 * int(found[1]), None, found[2]) if found else None

    def is_meant(read: Callable[[Cell], object]) -> bool:
        return bool(np.mean([not read(cell) for cell in sample]) <= _MOST_SPOILT)

    are_spans = is_meant(_is_hour_span)
    is_hours = (are_spans or _HOUR_WORD.fullmatch(name)) and is_meant(hour)
    if is_hours and name == "time" and len(np.unique(days)) == len(days):
        return None  # a duration, though Danes and Norwegians call an hour so
    if not is_hours and not is_meant(clock):
        return None
    codes, labels = pd.factorize(cells)
    read = [(hour if is_hours else clock)(label) for label in labels]
    if None in read:
        if len(days) < _LEAST_ROWS_A_DAY * len(np.unique(days)):
            return None
        row = int(np.argmax(codes == read.index(None)))
        raise InputError(
            f"Column {column.name!r} has {text(cells[row])[:60]!r} on {place(row)}, which is not a time of day. "
            "Correct it, or delete the row."
        )
    times = TimesOfDay([column], *time_arrays(filter(None, read), codes))
    if are_spans or not is_hours:
        return replace(times, are_starts=are_spans or len(re.findall(r"\d:\d\d\W+\d\d?:\d\d$", text(labels[0]))) > 0)
    first, last = times.seconds.min() / 3600, times.seconds.max() / 3600
    # The day on which the clock goes forward ends with hour 23.
    from_one = last > 24 or (first == 1 and (last == 24 or (last == 23 and days.min() == days.max())))
    if not from_one and first > 0:
        return times
    return replace(
        times, seconds=times.seconds - 3600 * from_one, are_starts=from_one, lengths=np.full(len(cells), 3600)
    )


def _is_hour_span(cell: Cell) -> bool:
    found = _HOUR.fullmatch(text(cell).casefold())
    return bool(found and found[3] and (int(found[3]) - int(found[1])) % 24 == 1)


def _whole_numbers(cells: np.ndarray) -> np.ndarray | None:
    codes, labels = pd.factorize(cells)
    found = [re.fullmatch(r"(\d{1,3})(?:[.,]0+)?", text(label)) for label in labels]
    return np.array([int(number[1]) for number in found if number])[codes] if all(found) else None


def _with_part_of_hour(times: TimesOfDay, cells: np.ndarray, column: TableColumn) -> TimesOfDay:
    """Add a column of minutes, or one that numbers the parts of each hour, to whole hours."""
    name = words_of(column.name)
    if not (_PART_WORD.fullmatch(name) or _MINUTE_WORD.fullmatch(name)) or (times.seconds % 3600).any():
        return times
    numbers = _whole_numbers(cells)
    if numbers is None or (parts := len(np.unique(numbers))) not in _PARTS_AN_HOUR:
        return times
    length = 3600 // parts
    for position in (numbers - 1, numbers * 60 / length, numbers * 60 / length - 1):
        if np.array_equal(np.unique(position), np.arange(parts)):
            lengths = None if times.lengths is None else np.full(len(cells), length)
            seconds = times.seconds + position * length
            return replace(times, columns=[*times.columns, column], seconds=seconds, lengths=lengths)
    return times


def _periods(cells: np.ndarray, column: TableColumn, days: np.ndarray) -> TimesOfDay | None:
    """Read periods that are numbered from 1 each day. Their length follows from how many a whole day has."""
    name = words_of(column.name)
    numbers = _whole_numbers(cells) if _PERIOD_WORD.fullmatch(name) else None
    dates, day = np.unique(days, return_inverse=True)
    if numbers is None or numbers.min() < 1 or len(dates) == len(days):
        return None
    most = pd.Series(numbers).groupby(day).max().to_numpy()
    is_whole = np.isin(24 * most[:, None] / _PERIODS_A_DAY, (23, 24, 25))
    a_day = (is_whole * _PERIODS_A_DAY).max(axis=1)
    if 2 * np.count_nonzero(a_day) < len(dates) or (
        _HALF_HOUR_WORD.fullmatch(name) and len(dates) == 1 < 48 - most[0] - 2
    ):
        if not _HALF_HOUR_WORD.fullmatch(name) or most.max() > 50:
            return None
        a_day[:] = 48
    # Markets only ever shorten their periods, so a later day with fewer is incomplete.
    a_day = np.maximum.accumulate(np.where(a_day > 0, a_day, a_day[a_day > 0][0]))
    lengths = (86_400 // a_day)[day]
    none = np.full(len(cells), np.nan)
    return TimesOfDay([column], (numbers - 1.0) * lengths, none, np.full(len(cells), "", object), True, lengths, True)
