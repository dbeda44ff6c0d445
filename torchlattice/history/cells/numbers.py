"""Reading cells as numbers, with their thousands separators, units and marks for a missing value.

One cell such as 1.234 does not show whether the point is the decimal mark. So `numeral` reads each cell both ways,
and `NumberReader` chooses one mark for the whole column: from its own cells, or else from the sheet's other columns.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from babel.numbers import is_currency

from torchlattice.errors import InputError
from torchlattice.history.common.grid import Cell, Percent, sampled, text
from torchlattice.history.common.messages import counted, setting

_MISSING = re.compile(
    r"[-\u2010-\u2015\u2212.\u2026:*?x_/ ]*|#[\w/!?#.\u00a1\u00bf ]*|n[./ ]?[acdev]\.?|-?nan|nat|null|none|nil|<na>|\\n"
    r"|: [a-z]{1,3}|missing|no data|not available|(bank )?holiday|closed|k\. ?a\.|н[./ ]?д\.?|нет данных|s/d",
    re.IGNORECASE,
)
# Codes for a missing value. They are taken as such only where the real values are nowhere near.
_MISSING_CODES = (-999.0, -999.9, -999.99, -9999.0, -99999.0)
_NEAR_CODES = -100  # a real value below this is near them
_LONGEST_NUMBER = 60  # characters; longer cells are spared the search
_SAME_SCALE = 100  # the wrong mark puts a value off by 1000, so within this factor of the others the mark is right
_GROUPED_GAP = 50  # a value this many times 1.012 suggests that the latter is a thousand and twelve
_MULTIPLES = {"K": 3, "M": 6, "B": 9}
_PLAIN = re.compile(r"-?\d+(?:([.,])(?:\d\d?|\d{4,}))?", re.ASCII)
_FORMATTED = re.compile(
    r"(?P<sign>[-+(]?) ?(?P<before>[^-+(\d.,]{0,4}?) ?(?P<inner>[-+(]?)(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)"
    r"(?:[eE](?P<power>[-+]?\d{1,3}))?(?P<multiple>[KMB]\b)? ?(?P<after>[^-)\d*]*?) ?(?P<close>[-)]?)\*{0,3}"
)
_VALID = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}([{group}' ])(?:\d{{2,3}}\1)*\d{{3}})(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_CURRENCY = re.compile(r"[A-Z]{0,2}[$€£¥₽₹₩₺₪₴]|руб\.?|р\.|zł|Kč|kr\.?|Fr\.?|円|元")
# Marks of a provisional or revised value, and of footnotes. Normalised, a raised digit would join the number.
_FLAG = re.compile(r"(?: (?!bp)[bdeprsuf]{1,2}| ?[(\[][a-zA-Z]{1,2}[)\]]| ?[⁰¹²³⁴-⁹⁽⁾]+\)?| ?[†‡])$")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


class Numeral(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma. NaN where that mark cannot be."""

    point: float
    comma: float
    unit: str = ""


def numeral(cell: Cell) -> Numeral | None:
    if not isinstance(cell, str):
        return Numeral(cell, cell, "%" * isinstance(cell, Percent)) if math.isfinite(cell) else None
    if plain := _PLAIN.fullmatch(cell):
        value = float(cell.replace(",", "."))
        return Numeral(math.nan if plain[1] == "," else value, math.nan if plain[1] == "." else value)
    if len(cell) > _LONGEST_NUMBER:
        return None
    written = _FLAG.sub("", cell).removeprefix("'")  # the apostrophe that makes a spreadsheet keep text
    found = _FORMATTED.fullmatch(unicodedata.normalize("NFKC", written).translate(_TYPOGRAPHY).strip())
    if found is None:
        return None
    unit = found["before"] + found["after"]
    sign = found["sign"] + found["inner"] + found["close"]
    if sign not in ("", "+", "-", "()") or (unit not in ("", "%") and not _is_currency(unit)):
        return None
    if found["digits"].isdecimal() and (found["multiple"] or (unit.isupper() and written.isalnum())):
        return None  # 3M is a maturity, and EUR1 a series
    power = int(found["power"] or 0) + _MULTIPLES.get(found["multiple"], 0)
    point, comma = (_value(found["digits"], mark, power) * (-1 if sign in ("-", "()") else 1) for mark in ".,")
    if found["power"] and math.isfinite(point) and math.isfinite(comma) and point != comma:
        point, comma = (point, math.nan) if "." in found["digits"] else (math.nan, comma)  # mantissas have no groups
    return Numeral(point, comma, unit) if math.isfinite(point) or math.isfinite(comma) else None


def _value(digits: str, mark: str, power: int) -> float:
    if not _VALID[mark].fullmatch(digits):
        return math.nan
    return float(re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".") + f"e{power}")


@cache
def _is_currency(unit: str) -> bool:
    return bool(_CURRENCY.fullmatch(unit)) or (len(unit) == 3 and unit.isupper() and is_currency(unit))


def is_number(cell: Cell) -> bool:
    return numeral(cell) is not None


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


class NumberReader:
    """Reads the columns of one sheet.

    `all_columns` gives all its columns of numbers. `point_is_usual` says that nothing else in the file (semicolons,
    dotted dates) comes from a place where 1.234 is a thousand and more.
    """

    def __init__(
        self,
        decimal: str | None,
        missing: Sequence[str],
        all_columns: Callable[[], Iterable[np.ndarray]],
        point_is_usual: bool,
    ) -> None:
        self.decimal = decimal
        self.missing = {mark.strip().casefold() for mark in missing}
        self.codes = [
            found.comma if math.isnan(found.point) else found.point for found in map(numeral, missing) if found
        ]
        self.sheet_marks = cache(lambda: set().union(*(_marks(_both_readings(cells)[0]) for cells in all_columns())))
        self.point_is_usual = point_is_usual
        self.notes: list[str] = []

    def is_gap(self, cell: Cell) -> bool:
        return is_missing(cell) or (bool(self.missing) and text(cell).casefold() in self.missing)

    def holds_numbers(self, cells: np.ndarray) -> bool:
        """Tell a column of numbers, though some be spoilt, from one of text or of nothing."""
        filled = cells[cells != ""]
        seen = [cell for cell in sampled(filled) if not self.is_gap(cell)]
        seen = seen or [cell for cell in filled if not self.is_gap(cell)]
        return 2 * sum(map(is_number, seen)) >= len(seen) > 0

    def read(self, cells: np.ndarray, name: str, place: Callable[[int], str], *, is_power: bool = False) -> np.ndarray:
        """Return floats, with NaN for gaps. `place(i)` says where cell i is in the file.

        `is_power` says that they are power prices, which can leap from just below zero to a floor such as -999.99.
        """

        def quote(entry: int) -> str:
            return f"{text(cells[entry])[:60]!r} on {place(entry)}"

        both, units = _both_readings(cells, self.missing)
        unread = np.isnan(both).all(axis=1)
        for cell in pd.unique(cells[unread]):
            if not self.is_gap(cell):
                entry = int(np.argmax(cells == cell))
                raise InputError(
                    f"Column {name!r} has {quote(entry)}, which is not a number. Correct it or, if it marks a "
                    f"missing value, add it to {setting('missing')}; or leave the column out of {setting('columns')}."
                )
        if len(units.keys() - {""}) > 1 or {"", "%"} <= units.keys():
            first, second = list(units.values())[-2:]
            raise InputError(f"Column {name!r} mixes units: {quote(first)}, {quote(second)}. Write all in one unit.")
        mark = self.decimal or self._mark(both, name, quote)
        values = both[:, ".,".index(mark)].copy()
        if (wrong := ~np.isfinite(values) & ~unread).any():
            raise InputError(
                f"Column {name!r} has {quote(int(wrong.argmax()))}, which is no number with the decimal mark "
                f"{mark!r}. Correct it, or check {setting('decimal')}."
            )
        if mark == ",":
            self.notes.append("decimal comma")
        coded = np.isin(values, _MISSING_CODES)
        coded = np.isin(values, self.codes) | (coded & ~np.any(values[~coded] < (0 if is_power else _NEAR_CODES)))
        if coded.any():
            self.notes.append(f"{values[coded][0]:g} taken as missing in {counted(coded.sum(), 'row')} of {name!r}")
        return np.where(coded, np.nan, values)

    def _mark(self, both: np.ndarray, name: str, quote: Callable[[int], str]) -> str:
        """Return the column's decimal mark. `both` holds each cell's value under the point and under the comma."""
        point, comma = np.abs(both.T)
        doubtful = np.isfinite(both).all(axis=1) & (point != comma)
        marks = _marks(both)
        if marks:
            mark = "." if np.isnan(point).sum() <= np.isnan(comma).sum() else ","
            chosen, other = (point, comma) if mark == "." else (comma, point)
            grouped = chosen[doubtful & (chosen > other)]
            # One stray 1,5 among values such as 1.512 must not turn them all into thousands.
            if len(marks) > 1 or len(grouped) <= np.isfinite(chosen).sum() / 2:
                return mark
            if grouped.min() < _SAME_SCALE * np.nanmax(chosen[np.isnan(other)]):
                return mark
        elif not doubtful.any():
            return "."
        elif len(self.sheet_marks()) == 1:
            return min(self.sheet_marks())
        else:
            mark, usual, other = (".", point, comma) if self.point_is_usual else (",", comma, point)
            if (usual > other)[doubtful].all() and _straddles_thousand(other, doubtful):
                return mark
            if (usual < other)[doubtful].all() and not _straddles_thousand(usual, doubtful):
                self.notes.append(f"{quote(int(doubtful.argmax()))} read as {usual[doubtful][0]:g} (see `decimal`)")
                return mark
        entry = int(doubtful.argmax())
        raise InputError(
            f"The decimal mark of column {name!r} is ambiguous: {quote(entry)} may be {both[entry, 0]:g} or "
            f"{both[entry, 1]:g}. Set {setting('decimal')} to point or comma."
        )


def _straddles_thousand(small: np.ndarray, doubtful: np.ndarray) -> bool:
    """Tell 987 beside 1.012, where the mark must group thousands. `small` takes it as the decimal mark."""
    return bool(np.any(small[~doubtful] > _GROUPED_GAP * small[doubtful].min()) and small[doubtful].min() < 2)


def _both_readings(cells: np.ndarray, missing: Collection[str] = ()) -> tuple[np.ndarray, dict[str, int]]:
    """Return each cell's value under both marks, and an entry that has each unit. `missing` marks are not read."""
    # Text is read once however often it comes. Stored numbers are not compared, since 5% equals 5.
    is_text = pd.api.types.infer_dtype(cells) == "string"
    codes, distinct = pd.factorize(cells) if is_text else (np.arange(len(cells)), cells)
    values: list[float] = []
    units: dict[str, int] = {}
    for code, cell in enumerate(distinct):
        found = None if missing and text(cell).casefold() in missing else numeral(cell)
        values += found[:2] if found else (math.nan, math.nan)
        if found and (found.point or found.unit):  # a bare zero fits any unit
            units.setdefault(found.unit, code)
    return np.array(values).reshape(-1, 2)[codes], {unit: int(np.argmax(codes == code)) for unit, code in units.items()}


def _marks(both: np.ndarray) -> set[str]:
    """Return the decimal marks that some cell insists on."""
    known = ~np.isnan(both)
    return {mark for side, mark in enumerate(".,") if (known[:, side] & ~known[:, 1 - side]).any()}
