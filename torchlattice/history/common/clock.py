"""Putting a history on its local clock, which daily means and hourly shapes follow.

An intraday history from `read_history` carries a `Clock` in `attrs["clock"]`, which says what its stamps mean.
"""

from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.clock_changes import UNMARKED, WallTimes, best_placement
from torchlattice.history.common.frequency import interval_starts, is_intraday, longest_interval, look_like_ends
from torchlattice.history.common.messages import day
from torchlattice.history.common.zones import DAY, LIKELY_ZONES, SECOND, as_index, nanoseconds


@dataclass(frozen=True)
class Clock:
    """What the stamps of an intraday history mean."""

    zone: str | None = None  # the local zone, if it is known
    is_inferred: bool = False  # from the days on which the clock changes, which several zones share
    offset: int | None = None  # seconds by which naive stamps are ahead of UTC; None if they follow the local clock
    interval: float = 0  # if a stamp is the end of its interval, the seconds in the longest; else 0

    @classmethod
    def of(cls, table: pd.DataFrame | pd.Series) -> "Clock | None":
        saved = table.attrs.get("clock")
        return cls(**saved) if isinstance(saved, dict) and saved.keys() == cls.__dataclass_fields__.keys() else None

    def attach(self, table: pd.DataFrame | pd.Series) -> None:
        table.attrs = {**table.attrs, "clock": asdict(self)}


def on_local_clock(table: pd.DataFrame) -> pd.DataFrame:
    """Index each row by the start of its interval, in the history's own time zone where that is known.

    The result's index is unique and increasing. Of the rows in an hour that the clock skipped, the empty ones are left
    out. A daily or coarser history is returned as it is.
    """
    if not isinstance(table.index, pd.DatetimeIndex) or table.index.hasnans:
        return table
    stamps = np.unique(nanoseconds(table.index))
    if not is_intraday(stamps):
        return table
    clock = Clock.of(table)
    are_ends = bool(clock.interval) if clock else _look_like_ends(table.index, stamps)
    clock = clock or Clock()
    placed = table
    if table.index.tz is None:
        placed, clock, is_closing = with_zone(table, clock, are_ends)
        are_ends = are_ends or is_closing
    placed = placed.sort_index(kind="stable")
    if placed.index.has_duplicates:
        repeated = day(placed.index[placed.index.duplicated()][0])
        raise InputError(f"The history has a repeated date, {repeated}. Keep one row for each date.")
    if are_ends:
        ends = nanoseconds(placed.index)
        starts = interval_starts(ends, round(clock.interval * SECOND) or longest_interval(ends))
        placed = placed.set_axis((placed.index - pd.to_timedelta(ends - starts)).rename(table.index.name))
    placed.attrs = table.attrs
    replace(clock, offset=None, interval=0).attach(placed)
    return placed


def _look_like_ends(index: pd.DatetimeIndex, stamps: np.ndarray) -> bool | None:
    if index.tz is None:
        return look_like_ends(stamps)
    # Whole days of UTC run from 01:00 to 00:00 in central Europe.
    return stamps[0] % DAY != 0 and look_like_ends(np.unique(nanoseconds(index.tz_localize(None))))


def with_zone(table: pd.DataFrame, clock: Clock, are_ends: bool | None) -> tuple[pd.DataFrame, Clock, bool]:
    """Give a naive index its zone, if that is known or evident. Also tell whether its stamps are closing ones."""
    times = nanoseconds(table.index)
    if clock.offset is not None:
        if clock.zone is not None:
            table = table.set_axis(as_index(times - clock.offset * SECOND, clock.zone).rename(table.index.name))
        return table, clock, False
    wall = WallTimes(
        times,
        filled=table.notna().to_numpy().any(axis=1),
        series=np.zeros(len(times), dtype=int),
        values=lambda row: tuple(table.iloc[row].dropna()),
        passes=np.full(len(times), UNMARKED),
    )
    placement = best_placement(wall, [clock.zone] if clock.zone else LIKELY_ZONES, are_ends)
    if placement.impossible or wall.filled[placement.fillers].any() or not (clock.zone or placement.signs):
        return table, replace(clock, zone=None, is_inferred=False), False
    index = as_index(placement.moments(wall), placement.zone).rename(table.index.name)
    kept = np.delete(np.arange(len(times)), placement.fillers)
    found = replace(clock, zone=placement.zone, is_inferred=clock.is_inferred or not clock.zone)
    return table.set_axis(index).iloc[kept], found, placement.closing
