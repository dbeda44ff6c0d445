"""Lengths of time as markets write them: 10D, 2W, 3M, 1Y."""

import re
from typing import Any, NamedTuple

from torchlattice.errors import InputError

_WORDS = {"day": "1D", "week": "1W", "month": "1M", "quarter": "3M", "year": "1Y", "on": "1D", "o/n": "1D"}
_YEARS = {"D": 1 / 365, "W": 7 / 365, "M": 1 / 12}


class Period(NamedTuple):
    length: int
    unit: str  # D, W or M

    @property
    def years(self) -> float:
        return self.length * _YEARS[self.unit]

    def __str__(self) -> str:
        return f"{self.length}{self.unit}"


def parse_period(text: Any, name: str) -> Period:
    word = str(text).strip().lower()
    match = re.fullmatch(r"([1-9]\d{0,3}) ?([DWMY])", _WORDS.get(word, word).upper())
    if match is None:
        raise InputError(
            f"{name} must be day, week, month, quarter, year, or a length such as 10D, 2W, 3M or 5Y; got {text!r}."
        )
    length, unit = int(match[1]), match[2]
    return Period(12 * length, "M") if unit == "Y" else Period(length, unit)
