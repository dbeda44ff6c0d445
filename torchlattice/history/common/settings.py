"""The user's settings for reading one file, and the range of dates to keep.

Both are checked when they are made, so the rest of the reader can trust them. `read_history` says what each means.
"""

import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.messages import listed, setting
from torchlattice.history.common.zones import zone_named

_SEPARATORS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_CHOICES = {
    "decimal": {".": ".", ",": ",", "point": ".", "comma": ","},
    "date_order": {order: order for order in ("dmy", "mdy", "ymd")},
    "stamps": {end: end for end in ("start", "end")},
    "water_year": {end: end for end in ("start", "end")},
    "intraday": {rule: rule for rule in ("first", "last", "mean")},
}
_LONGEST_SHIFT = 36_525  # days: a century, which is more than any calendar is off


@dataclass(frozen=True)
class ReadSettings:
    columns: tuple[str, ...] = ()
    rename: Mapping[str, str] = field(default_factory=dict)
    shift: int = 0
    date_column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    name_column: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    intraday: str | None = None
    timezone: str | None = None
    stamps: str | None = None
    water_year: str | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "ReadSettings":
        """Build from what a user typed. None stands for the default."""
        known = cls.__dataclass_fields__
        if unknown := [key for key in given if key not in known]:
            raise InputError(f"Unknown setting {listed(unknown)} for a file. Choose from {listed(known)}.")
        return cls(**{key: _checked(key, value) for key, value in given.items() if value is not None})


def _checked(key: str, value: Any) -> Any:
    if key in ("columns", "name_column", "missing"):
        return _as_names(value, key)
    if key in _CHOICES:
        if str(value).lower() not in _CHOICES[key]:
            raise InputError(f"{setting(key)} must be one of {listed(_CHOICES[key])}; got {value!r}.")
        return _CHOICES[key][str(value).lower()]
    if key == "rename":
        if not isinstance(value, Mapping):
            raise InputError(f"{setting(key)} must map the file's names to new ones; got {value!r}.")
        return {str(old): str(new) for old, new in value.items()}
    if key == "shift":
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or abs(int(value)) > _LONGEST_SHIFT:
            raise InputError(f"{setting(key)} must be a whole number of days, such as -1; got {value!r}.")
        return int(value)
    if key == "timezone":
        if (zone := zone_named(str(value))) is None:
            raise InputError(
                f"{setting(key)} must name a zone, such as Europe/Berlin, America/Chicago or UTC, or an offset that "
                f"holds all year, such as UTC+10:00; got {value!r}."
            )
        return zone
    if key == "separator":
        value = _SEPARATORS.get(str(value), str(value))
        if len(value) != 1 or value in '"\r\n':
            raise InputError(f"{setting(key)} must be one character, or tab, comma, semicolon or space; got {value!r}.")
    return str(value)


def _as_names(value: Any, key: str) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    names = tuple(map(str, value)) if several else (str(value),)
    if key == "columns" and (not names or len(set(names)) < len(names)):
        raise InputError(f"{setting(key)} must name one column at least, and each once; got {list(names)}.")
    return names


@dataclass(frozen=True)
class DateRange:
    """An inclusive range. A year or a month counts whole: the end 2020-12 is the last moment of December."""

    start: pd.Timestamp
    end: pd.Timestamp

    @classmethod
    def checked(cls, start: Any, end: Any) -> "DateRange":
        first, last = _period(start, "start"), _period(end, "end")
        span = cls(first.start_time if first else pd.Timestamp.min, last.end_time if last else pd.Timestamp.max)
        if span.start > span.end:
            raise InputError(f"{setting('start')} is {first}, after {setting('end')}, {last}. Swap them.")
        return span

    def covers(self, dates: pd.DatetimeIndex) -> np.ndarray:
        return (dates >= self.start) & (dates <= self.end)


def _period(value: Any, key: str) -> pd.Period | None:
    if value is None:
        return None
    written = str(value)[:10] if isinstance(value, date | np.datetime64) else str(value).strip()
    try:
        if re.fullmatch(r"(1[7-9]|2[01])\d\d(-\d\d?){0,2}", written):
            year, month, day = [*map(int, written.split("-")), 1, 1][:3]
            return pd.Period(date(year, month, day), freq="YMD"[written.count("-")])
    except ValueError:
        pass
    raise InputError(f"{setting(key)} must be a date such as 2020-12-31, 2020-12 or 2020; got {value!r}.")
