"""Reading dates in any of the ways in which publishers write them, in one cell or in a whole column.

The result is a `WrittenDate`: three numbers and their `DateForm`. It is not yet a calendar day, since 01/02/03 can be
read in three orders; `date_order.py` decides that for the whole column. `parse_date` reads text that can only be a
date. `NUMERIC_DATES` reads plain numbers such as 20200131, which are dates only if their column says so.
"""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from enum import Enum
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from babel import Locale

from torchlattice.history.cells.times import CLOCK, SPAN, WrittenTime, time_arrays, written_time
from torchlattice.history.common.grid import Cell


class DateForm(Enum):
    """What the three parts of a written date are."""

    DAY = "year, month, day"
    YEAR_LAST = "day and month in either order, year"
    SHORT = "three numbers of two digits"
    SHORT_NAMED = "two digits, a month's name, two digits"
    MONTH = "year, month, 1"
    SHORT_MONTH = "year of two digits, month, 1"
    QUARTER = "year, first month, 1"
    YEAR = "year, 1, 1"


class WrittenDate(NamedTuple):
    """A date as one cell writes it, before the order of its parts is known."""

    form: DateForm
    parts: tuple[int, int, int]
    time: WrittenTime = WrittenTime()


NumericDate = Callable[[str], WrittenDate | None]
YEARS = range(1700, 2200)  # a number outside these is not taken for a year
_LANGUAGES = "en de de_AT fr es it pt nl ru uk pl cs sk sv da nb fi tr el hu ro bg id"
_FILLERS = {"st", "nd", "rd", "th", "of", "de", "er", "г", "года", "р", "年", "月", "日", "년", "월", "일"}
_FILLERS |= {"p", "r", "e"}  # provisional, revised, estimated
_QUARTERS = {"q", "t", "k", "кв", "квартал", "quarter", "qtr", "quartal"}
_JAPANESE_ERAS = {"s": 1925, "h": 1988, "r": 2018}
_LENGTHS = range(5, 70)  # of a date's text; other cells are spared the search
# An hour without minutes: 2020-01-31T13, with or without an offset, or 31.01.2020 13 - 14.
_WHOLE_HOUR = re.compile(r"([\d./-]{8,10})(?:T(\d\d)(Z|[+-]\d\d)?| (\d\d)\s[-\u2013]\s\d\d)")
_HALVES = re.compile(r"([^:]+)[ T]([^:]*:.*)", re.DOTALL)  # a day, and the time after it
_ISO = re.compile(r"([12]\d{3})-(\d\d)-(\d\d)(?:[T ]00:00(?::00)?)?", re.ASCII)


def parse_date(cell: Cell) -> WrittenDate | None:
    """Read a cell that can only be a date. Bare numbers are not: see `NUMERIC_DATES`."""
    if not isinstance(cell, str) or len(cell) not in _LENGTHS:
        return None
    if iso := _ISO.fullmatch(cell):
        return WrittenDate(DateForm.DAY, (int(iso[1]), int(iso[2]), int(iso[3])))
    if re.fullmatch(r"[-+]?\d*[.,]?\d*(?:[eE][-+]?\d+)?|\D*", cell):
        return None
    if hour := _WHOLE_HOUR.fullmatch(cell):
        return parse_date(f"{hour[1]} {hour[2] or hour[4]}:00{hour[3] or ''}")
    if (span := SPAN.search(cell)) and (start := parse_date(cell[: span.start()])):
        return start
    if year := re.fullmatch(rf"{_YEAR} \[YR\1\]", cell):
        return WrittenDate(DateForm.YEAR, (int(year[1]), 1, 1))
    written = unicodedata.normalize("NFKC", re.sub(r"[⁰¹²³⁴-⁹]+\)?", "", cell)).casefold()
    written = re.sub(r"(?<=\d{8})[t ](\d\d)(\d\d)(\d\d)", r" \1:\2:\3", written)
    clock = CLOCK.search(written)
    if clock is None:
        return _calendar(written)
    rest = f"{written[: clock.start()]} {written[clock.end() :]}".strip()
    found = _calendar(rest) or _year_first(rest)
    return found and found._replace(time=written_time(clock))


def _calendar(written: str) -> WrittenDate | None:
    """Read a date that has no time of day, from the numbers and the words in it."""
    if era := re.fullmatch(r"([shr])(\d\d?)\.(\d\d?)\.(\d\d?)", written):
        return WrittenDate(DateForm.DAY, (_JAPANESE_ERAS[era[1]] + int(era[2]), int(era[3]), int(era[4])))
    if re.search(r":.*\D.*\d|\D\d\d?:", f" {written}"):  # a colon parts only a year from its period
        return None
    if re.search(r"[^\w\s.,:/'()*\u2010-\u2015-]|^-", written):
        return None
    tokens = [token for token in re.findall(r"\d+|[^\W\d_]+", written) if token not in _FILLERS]
    digits = [token for token in tokens if token.isdecimal()]
    words = [token for token in tokens if not token.isdecimal()]
    # A letter for each number: n has one or two digits, and y is a year.
    shape = "".join("n" if len(token) < 3 else "y" if _is_year(token) else "?" for token in digits)
    if "?" in shape or not 0 < len(shape) < 4:
        return None
    values = [int(token) for token in digits]
    if shape in ("yn", "ny") and not any(map(month_number, words)):
        is_number = re.search(r"\d[.,]\d", written) and not words
        return None if is_number else _period(values[shape.index("y")], values[shape.index("n")], words)
    if len(shape) == 3:
        if any(word not in _names()[1] for word in words):
            return None
        form = {"ynn": DateForm.DAY, "nny": DateForm.YEAR_LAST, "nnn": DateForm.SHORT}.get(shape)
        # 1 23,45 is no date: a date of short numbers repeats one separator.
        if form is DateForm.SHORT and not re.search(r"\d([./-])\d\d?\1\d", written):
            return None
        return form and WrittenDate(form, (values[0], values[1], values[2]))
    if len(words) == 2 and words[0] in _names()[1]:
        words = words[1:]
    month = month_number(words[0]) if len(words) == 1 else None
    if month is None:
        return None
    if len(shape) == 1:
        return WrittenDate(DateForm.MONTH if shape == "y" else DateForm.SHORT_MONTH, (values[0], month, 1))
    if shape == "nn":
        return WrittenDate(DateForm.SHORT_NAMED, (values[0], month, values[1]))
    return None if shape == "yy" else WrittenDate(DateForm.DAY, (max(values), month, min(values)))


def _is_year(digits: str) -> bool:
    return len(digits) == 4 and int(digits) in YEARS


def _period(year: int, number: int, words: list[str]) -> WrittenDate | None:
    if words in ([], ["m"]) and 1 <= number <= 12:
        return WrittenDate(DateForm.MONTH, (year, number, 1))
    if len(words) == 1 and words[0] in _QUARTERS and 1 <= number <= 4:
        return WrittenDate(DateForm.QUARTER, (year, 3 * number - 2, 1))
    if words in (["s"], ["h"]) and 1 <= number <= 2:
        return WrittenDate(DateForm.QUARTER, (year, 6 * number - 5, 1))
    if words == ["w"] and 1 <= number <= 53:
        return WrittenDate(
            DateForm.DAY, (date.fromisocalendar(year, 1, 1) + timedelta(weeks=number - 1)).timetuple()[:3]
        )
    return None


def month_number(word: str) -> int | None:
    return _names()[0].get(word) if len(word) > 2 else None


@cache
def _names() -> tuple[dict[str, int], set[str]]:
    """Return month numbers by name, and the weekdays' names. A name that languages disagree on is left out."""
    months: dict[str, set[int]] = {}
    weekdays: set[str] = set()
    for locale in map(Locale.parse, _LANGUAGES.split()):
        for context in ("format", "stand-alone"):
            for width in ("wide", "abbreviated"):
                weekdays.update(name.casefold().rstrip(".") for name in locale.days[context][width].values())
                for number, name in locale.months[context][width].items():
                    months.setdefault(name.casefold().rstrip("."), set()).add(number)
    # Spreadsheets also cut names to three letters, and German Excel writes Mrz.
    cut: dict[str, set[int]] = {"mrz": {3}}
    for name, numbers in months.items():
        cut.setdefault(name[:3], set()).update(numbers)
    weekdays = {name for name in weekdays if len(name) > 1}
    return {name: min(numbers) for name, numbers in (cut | months).items() if len(numbers) == 1}, weekdays


def _matching(pattern: str, form: DateForm, parts: Callable[..., tuple] = lambda *groups: groups) -> NumericDate:
    """Return a reader for numbers whose digits hold a date. `parts` takes its parts from the pattern's groups."""

    def read(written: str) -> WrittenDate | None:
        found = re.fullmatch(pattern, written)
        values = [*map(int, parts(*found.groups())), 1, 1] if found else None
        return WrittenDate(form, (values[0], values[1], values[2])) if values else None

    return read


def _counting(pattern: str, origin: datetime, unit: float) -> NumericDate:
    """Return a reader for numbers that count from `origin`, in units of `unit` seconds."""

    def read(written: str) -> WrittenDate | None:
        if not re.fullmatch(pattern, written):
            return None
        moment = origin + timedelta(seconds=round(float(written.replace(",", ".")) * unit))
        return WrittenDate(
            DateForm.DAY, moment.timetuple()[:3], WrittenTime(moment.hour * 3600 + moment.minute * 60 + moment.second)
        )

    return read


def _with_clock(written: str) -> WrittenDate | None:
    return parse_date(f"{written[:8]} {written[8:]:0<6}") if re.fullmatch(r"\d{12}(\d\d)?", written) else None


_YEAR, _MONTH, _DAY = r"((?:1[7-9]|2[01])\d\d)", "(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_ZEROS = r"(?:[.,]0+)?"  # as a spreadsheet adds to a whole number
_year_first = _matching(_YEAR + _MONTH + _DAY + _ZEROS, DateForm.DAY)
_UNIX = datetime(1970, 1, 1)

# Numbers that may be dates. A column is read in the one way that fits most of its cells; the first wins a tie.
NUMERIC_DATES: dict[str, NumericDate] = {
    "YYYYMMDD": _year_first,
    "YYYYMM": _matching(_YEAR + _MONTH + _ZEROS, DateForm.MONTH),
    "YYYYMMDDhhmm": _with_clock,
    "eight digits": _matching(r"([0-3]?\d)" + _DAY + _YEAR + _ZEROS, DateForm.YEAR_LAST),
    "years": _matching(_YEAR + _ZEROS, DateForm.YEAR),
    # A spreadsheet shows October as 2020.1.
    "YYYY.MM": _matching(rf"{_YEAR}[.,](0[1-9]|1[0-2]?)", DateForm.MONTH, lambda y, m: (y, m.ljust(2, "0"))),
    "year and quarter": _matching(rf"{_YEAR}[.,]?([1-4])", DateForm.QUARTER, lambda y, q: (y, 3 * int(q) - 2)),
    "MM.YYYY": _matching(rf"(0?[1-9]|1[0-2])\.{_YEAR}{_ZEROS}", DateForm.MONTH, lambda m, y: (y, m)),
    "six digits": _matching(r"(\d\d)" + _DAY + r"(\d\d)" + _ZEROS, DateForm.SHORT),
    "spreadsheet serials": _counting(r"[1-6]\d{4}([.,]\d+)?", datetime(1899, 12, 30), 86_400),
    "Unix seconds (UTC)": _counting(r"[1-3]?\d{9}(\.\d+)?", _UNIX, 1),
    "Unix milliseconds (UTC)": _counting(r"[1-3]?\d{12}(\.0)?", _UNIX, 1e-3),
    "Unix microseconds (UTC)": _counting(r"[1-3]?\d{15}", _UNIX, 1e-6),
    "Unix nanoseconds (UTC)": _counting(r"[1-3]?\d{18}", _UNIX, 1e-9),
}


@dataclass(frozen=True)
class WrittenDates:
    """The dates in a column's cells. The arrays have an entry for each cell.

    A long intraday file has few distinct days and few distinct times of day. So each cell is cut in two, and each half
    is read only the first time that it is met.
    """

    days: list[WrittenDate]  # the distinct ones, without their times
    codes: np.ndarray  # the position in `days`, or -1 where the cell holds no date
    seconds: np.ndarray
    offsets: np.ndarray  # NaN where none is written
    marks: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, parse: Callable[[Cell], WrittenDate | None] = parse_date) -> "WrittenDates":
        day_in = cache(lambda head: (day := parse(f"{head} 00:00")) and WrittenDate(day.form, day.parts))
        time_in = cache(lambda tail: (clock := CLOCK.fullmatch(tail.casefold())) and written_time(clock))

        def read(cell: Cell) -> tuple[WrittenDate | None, WrittenTime]:
            halves = isinstance(cell, str) and _HALVES.fullmatch(cell.partition(" - ")[0])
            if halves and (time := time_in(halves[2])) and (day := day_in(halves[1])):
                return day, time
            found = parse(cell)
            return (WrittenDate(found.form, found.parts), found.time) if found else (None, WrittenTime())

        entries, labels = pd.factorize(cells)
        days, times = zip(*map(read, labels), strict=True)
        codes, distinct = pd.factorize(pd.Series(days, dtype=object))
        return cls(list(distinct), codes[entries], *time_arrays(times, entries))

    def __getitem__(self, rows: np.ndarray) -> "WrittenDates":
        return WrittenDates(self.days, self.codes[rows], self.seconds[rows], self.offsets[rows], self.marks[rows])

    def repeats(self) -> np.ndarray:
        """Mark each cell whose date and time an earlier one has."""
        return pd.DataFrame({"day": self.codes, "time": self.seconds, "offset": self.offsets}).duplicated().to_numpy()
