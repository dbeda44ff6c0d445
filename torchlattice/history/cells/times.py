"""Reading the time of day in one cell, with its offset from UTC and any letters after it."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchlattice.history.common.grid import Cell


class WrittenTime(NamedTuple):
    seconds: float = 0.0  # since midnight, by the clock as written
    offset: int | None = None  # of that clock from UTC, in seconds
    mark: str = ""  # in lower case: a zone's letters, or the A or B of a repeated hour


CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<![\d:]))(?P<hour>\d\d?)(?P<turn>[ab])?:(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*(?:uhr\b|(?P<letters>z\b|[a-z]{1,3}[tck]\b|mes?z\b|[ab]$|\*$))?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?!\d))?(?:\s*[(\[](?P<remark>.*)[)\]])?"
)
# What parts the start of a span from its end. A bare hyphen does so only before a whole date, as -01:00 is an offset.
SPAN = re.compile(
    r"\s(?:[-\u2013]|to|bis)\s|(?<=\d)\u2013(?=\d\d?:)|(?<=[\dZ])[-/](?=\d{4}-\d\d-\d\d[T ]|\d\d\.\d\d\.\d{4} )"
)
_JITTER = 0.005  # seconds; a spreadsheet's times, which are fractions of a day, miss the minute by less


def written_time(clock: re.Match[str]) -> WrittenTime:
    hour = int(clock["hour"]) % 12 + 12 * (clock["half"] == "p") if clock["half"] else int(clock["hour"])
    second = float((clock["second"] or "0").replace(",", "."))
    second = round(second) if min(second, abs(60 - second)) < _JITTER else second
    mark = clock["turn"] or clock["letters"] or clock["remark"] or ""
    offset = 0 if mark in ("z", "utc") else None
    if clock["sign"]:
        offset = int(clock["sign"] + "1") * (int(clock["hours"]) * 3600 + int(clock["minutes"] or 0) * 60)
    return WrittenTime(hour * 3600 + int(clock["minute"]) * 60 + second, offset, mark)


def time_arrays(times: Iterable[WrittenTime], codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the seconds, the offsets (NaN for none) and the marks of the `times` at the positions `codes`."""
    seconds, offsets, marks = zip(*times, strict=True)
    return np.array(seconds, float)[codes], np.array(offsets, float)[codes], np.array(marks, object)[codes]


def time_of_day(cell: Cell) -> WrittenTime | None:
    """Read a cell that holds a time alone, or a span of two."""
    if not isinstance(cell, str):  # a stored number, which is slow to write out and has no colon
        return None
    start = SPAN.split(cell.casefold(), maxsplit=1)[0]
    clock = CLOCK.fullmatch(re.sub(r"(?<=^\d\d:\d\d)\s*-\s*\d\d:\d\d$|(?<=^\d:\d\d)-\d\d?:\d\d$", "", start).strip())
    return written_time(clock) if clock else None
