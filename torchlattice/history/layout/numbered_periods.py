"""Giving numbered hours and settlement periods their clock times on the days of 23 and 25 hours.

Most markets count on through such a day, so that it ends with period 46 or 50. Others number the hours by the clock,
and skip or repeat a number; those rows have their clock times already.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchlattice.history.common.clock_changes import FIRST, SECOND_PASS, WallTimes
from torchlattice.history.common.zones import DAY, changes


class Counted(NamedTuple):
    """A table's times under one zone."""

    zone: str
    signs: int  # days that are as short or as long as the zone makes them
    times: np.ndarray
    passes: np.ndarray
    surplus: np.ndarray  # the rows whose number lies past the end of their day


def best_count(
    wall: WallTimes, days: np.ndarray, lengths: np.ndarray, zones: Iterable[str], are_periods: bool
) -> Counted:
    """Return the reading that leaves no value past the end of a day, and has most signs; among equals, the first."""
    counts = (_count(wall, days, lengths, zone, are_periods) for zone in zones)
    return max(counts, key=lambda counted: (not wall.filled[counted.surplus].any(), counted.signs))


def _count(wall: WallTimes, days: np.ndarray, lengths: np.ndarray, zone: str, are_periods: bool) -> Counted:
    times, passes = wall.times.copy(), wall.passes.copy()
    is_surplus = times - days >= DAY
    signs = 0
    for change in changes(zone, days):
        start = change.window[0]
        day = start // DAY * DAY
        rows = wall.between(day, day + 2 * DAY)
        rows = rows[days[rows] == day]
        filled = rows[wall.filled[rows]]
        if not len(filled):
            continue
        gain = change.after - change.before
        reach = (wall.times + lengths)[filled].max() - day
        is_whole = reach == DAY - gain
        if not is_whole and (reach >= DAY or not are_periods):
            continue
        signs += is_whole
        is_after = wall.times[rows] >= change.moment + change.before
        is_surplus[rows] = wall.times[rows] - day >= DAY - gain
        times[rows] += gain * is_after
        passes[rows] = np.where(is_after, SECOND_PASS, FIRST)
    return Counted(zone, signs, times, passes, np.flatnonzero(is_surplus))
