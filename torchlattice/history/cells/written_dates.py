"""Reading a whole column of dates at once.

A long intraday file has few distinct days and few distinct times of day. So each cell is cut in two, and each half is
read only the first time that it is met.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from torchlattice.history.cells.dates import WrittenDate, parse_date
from torchlattice.history.cells.times import CLOCK, WrittenTime, written_time
from torchlattice.history.common.grid import Cell


@dataclass(frozen=True)
class WrittenDates:
    """The dates in a column's cells. The arrays have an entry for each cell."""

    days: list[WrittenDate]  # the distinct ones, without their times
    codes: np.ndarray  # the position in `days`, or -1 where the cell holds no date
    seconds: np.ndarray
    offsets: np.ndarray  # NaN where none is written
    marks: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, parse: Callable[[Cell], WrittenDate | None] = parse_date) -> "WrittenDates":
        days: dict[WrittenDate, int] = {}
        times: dict[WrittenTime, int] = {WrittenTime(): 0}

        def whole(cell: Cell) -> tuple[int, int]:
            found = parse(cell)
            if found is None:
                return -1, 0
            day = WrittenDate(found.form, found.parts)
            return days.setdefault(day, len(days)), times.setdefault(found.time, len(times))

        @cache
        def day_code(head: str) -> int:
            return whole(f"{head} 00:00")[0]

        @cache
        def time_code(tail: str) -> int:
            clock = CLOCK.fullmatch(tail.casefold())
            return times.setdefault(written_time(clock), len(times)) if clock else -1

        entries, labels = pd.factorize(cells)
        pairs: list[int] = []
        for label in labels:
            if isinstance(label, str) and (colon := label.find(":")) > 0:
                start = label.partition(" - ")[0]
                cut = max(start.rfind(" ", 0, colon), start.rfind("T", 0, colon))
                if cut > 0 and (time := time_code(start[cut + 1 :])) >= 0 and (day := day_code(start[:cut])) >= 0:
                    pairs += day, time
                    continue
            pairs += whole(label)
        codes, at = np.array(pairs).reshape(-1, 2)[entries].T
        seconds, offsets, marks = zip(*times, strict=True)
        return cls(
            list(days), codes, np.array(seconds, float)[at], np.array(offsets, float)[at], np.array(marks, object)[at]
        )

    def __getitem__(self, rows: np.ndarray) -> "WrittenDates":
        return WrittenDates(self.days, self.codes[rows], self.seconds[rows], self.offsets[rows], self.marks[rows])

    def repeats(self) -> np.ndarray:
        """Mark each cell whose date and time an earlier one has."""
        return pd.DataFrame({"day": self.codes, "time": self.seconds, "offset": self.offsets}).duplicated().to_numpy()
