"""The grid: one sheet's cells in rows and columns, as they are written.

Every file format is read into a grid, so the code that looks for dates, headers and numbers need not know the format.
"""

import math
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, time
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common import limits
from torchlattice.history.common.zones import zone_named

# Text as written, or a number that the file stores as one, which no decimal mark can spoil. Empty is "".
Cell = str | float

_SAMPLE = 150  # rows from the top and as many from all over, so that guessing costs the same for a file of any length


class Percent(float):
    """A workbook's number as its percent format shows it."""


class NoTable(InputError):
    """A sheet holds no dated numbers at all, as a cover page or a licence does not."""


@dataclass
class Grid:
    """The cells of one sheet, with what a message needs to say where a row stands in the file."""

    cells: np.ndarray  # (rows, columns) of Cell, without blank rows
    lines: np.ndarray  # each row's number in the file
    widths: np.ndarray  # how many fields each row had before padding
    separator: str | None = None  # None unless the file is text
    notes: list[str] = field(default_factory=list)
    unit: str = ""  # what `lines` count, if not a text's lines or a sheet's rows
    zone: str | None = None  # of the times, if the format stores one
    cut_short: Sequence[Cell] = ()  # a text's last line, if it was dropped as the end of a download that broke off

    @classmethod
    def of(cls, numbered: Iterable[tuple[int, Sequence[Cell]]], separator: str | None = None) -> "Grid":
        """Make a grid from pairs of a line's number and its cells."""
        flat: list[Cell] = []
        lines = []
        widths = []
        widest = 0
        for line, row in numbered:
            if row.count("") < len(row):
                flat += row
                lines.append(line)
                widths.append(len(row))
                widest = max(widest, len(row))
                limits.enforce_shape(len(lines), widest)
        cells = np.full((len(lines), widest), "", dtype=object)
        cells[np.arange(widest) < np.array(widths)[:, None]] = np.array(flat, dtype=object)
        return cls(cells, np.array(lines), np.array(widths), separator)

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> "Grid":
        limits.enforce_shape(*frame.shape)
        names = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
        columns = [frame.iloc[:, place] for place in range(frame.shape[1])]
        if not isinstance(frame.index, pd.RangeIndex) or frame.index.start > 1:
            depth = frame.columns.nlevels
            names = [(name or "",) * depth for name in frame.index.names] + names
            columns = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)] + columns
        header = [[text(as_cell(name)) for name in row] for row in zip(*names, strict=True)]
        body = zip(*(map(as_cell, column.tolist()) for column in columns), strict=True)
        grid = cls.of(enumerate([*header, *body], 1))
        zones = {str(column.dtype.tz) for column in columns if isinstance(column.dtype, pd.DatetimeTZDtype)}
        grid.zone = zone_named(zones.pop()) if len(zones) == 1 else None
        return grid

    def rearranged(self, cells: np.ndarray, lines: np.ndarray | None = None) -> "Grid":
        lines = self.lines if lines is None else lines
        return Grid(cells, lines, np.full(len(cells), cells.shape[1]), self.separator, list(self.notes), zone=self.zone)

    def place(self, row: int) -> str:
        """Say where a row stands in the file, as in "line 12"."""
        return f"{self.unit or ('line' if self.separator else 'row')} {self.lines[row]}"

    def shown(self, row: int) -> str:
        return repr(" | ".join(map(text, self.cells[row]))[:100])


def as_cell(value: Any) -> Cell:
    if isinstance(value, float):
        return "" if math.isnan(value) else float(value)
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, date | time):
        return re.sub(r"(?<=[+-]\d\d:\d\d):\d\d$", "", value.isoformat())  # a zone's oldest offsets have seconds
    if isinstance(value, pd.Period):
        return value.start_time.isoformat()
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, numbers.Integral):
        return as_cell(float(value))
    return str(value).strip()


def text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else str(cell).removesuffix(".0")


def sampled(rows: np.ndarray) -> np.ndarray:
    """Return the rows to look at when guessing: the first ones, and more spread over the rest."""
    count = min(len(rows), _SAMPLE)
    return rows[np.union1d(np.arange(count), np.linspace(0, len(rows) - 1, count, dtype=int))]


def map_cells(function: Callable[[Any], object], cells: np.ndarray, dtype: type) -> np.ndarray:
    """Apply `function` to a column, once for each distinct cell."""
    codes, distinct = pd.factorize(cells)
    return np.array([function(cell) for cell in distinct], dtype=dtype)[codes]
