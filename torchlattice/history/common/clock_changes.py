"""Placing times that were read off a local clock, across the hour that it skips and the hour that it repeats.

`place` does so for one zone, and counts the signs that the zone is the right one. `best_placement` compares zones.

Publishers who stamp a row at its end often stay on the clock of its start: the hour from 01:00 ends at "02:00", though
the clock then jumps to 03:00. Such a stamp is placed as the last instant of its interval, which is called `closing`.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from torchlattice.history.common.zones import DAY, HOUR, ClockChange, changes, offsets_at

FIRST, SECOND_PASS, UNMARKED = 0, 1, -1

_NEAR = 3 * HOUR  # on either side of a change, in which the rows show their rhythm and their direction
# A lacking hour is a sign of spring only if few others lack: so many, and one more in so many hours.
_STRAY_GAPS, _HOURS_PER_GAP = 3, 400


@dataclass
class WallTimes:
    """The times on a table's rows, in the file's order, with what else helps to place them."""

    times: np.ndarray
    filled: np.ndarray  # whether the row has any value
    series: np.ndarray  # a number for each series of a long table
    values: Callable[[int], tuple[Hashable, ...]]  # of a row
    passes: np.ndarray  # FIRST, SECOND_PASS or UNMARKED, where the file marks the rows of the repeated hour

    def between(self, start: int, stop: int) -> np.ndarray:
        """Return the rows from `start` up to `stop`, in the file's order."""
        return np.flatnonzero((self.times >= start) & (self.times < stop))

    @cached_property
    def steps(self) -> np.ndarray:
        """The steps between the times that have a value."""
        return np.diff(np.unique(self.times[self.filled]))


@dataclass
class ZonePlacement:
    """How a table's times fit one zone. The lists hold rows."""

    zone: str
    closing: bool
    signs: int = 0  # skipped hours that lack, and repeated times that come twice
    impossible: list[int] = field(default_factory=list)  # have values of their own in a skipped hour
    fillers: list[int] = field(default_factory=list)  # stand in a skipped hour, and are empty or copies
    moved: dict[int, int] = field(default_factory=dict)  # are on the new clock before the wall shows it: by how much
    single: list[int] = field(default_factory=list)  # stand for both passes
    unordered: list[int] = field(default_factory=list)  # whose pass neither a mark nor the order of the rows shows

    def moments(self, wall: WallTimes) -> np.ndarray:
        """Return each row's moment in UTC."""
        moments = wall.times - offsets_at(
            self.zone, (wall.times.min(keepdims=True) // DAY - 2) * DAY
        )  # before any change
        for change in changes(self.zone, wall.times):
            moments[wall.times - self.closing >= change.window[1]] -= change.after - change.before
        moments[list(self.moved)] += np.array(list(self.moved.values()), dtype=np.int64)
        return moments


def best_placement(wall: WallTimes, zones: Sequence[str], are_ends: bool | None) -> ZonePlacement:
    """Return the possible placement with the most signs; among equals, the first. `are_ends` is None if unknown."""
    if are_ends:
        placements = [place(wall, zone, closing) for zone in zones for closing in (True, False)]
    else:
        closings = (False, True) if are_ends is None else (False,)
        placements = [place(wall, zone, closing) for closing in closings for zone in zones]
    # Without a sign of their own, closing stamps must not excuse a value in the skipped hour.
    placements = [one for one in placements if are_ends or one.signs or not one.closing]
    return max(placements, key=lambda placement: (not placement.impossible, placement.signs))


def place(wall: WallTimes, zone: str, closing: bool) -> ZonePlacement:
    placement = ZonePlacement(zone, closing)
    for change in changes(zone, wall.times):
        start, stop = (edge + closing for edge in change.window)
        near = wall.between(start - _NEAR, stop + _NEAR)
        if change.after > change.before:
            _place_spring(placement, wall, near, start, stop)
            continue
        for series in np.unique(wall.series[near]):
            _place_autumn(placement, wall, near[wall.series[near] == series], change)
    return placement


def _place_spring(placement: ZonePlacement, wall: WallTimes, near: np.ndarray, start: int, stop: int) -> None:
    times = wall.times[near]
    written = times[wall.filled[near]]
    if placement.closing and start - 1 not in written and stop - 1 in written:
        # This once, the interval that ends at the change is stamped on the new clock.
        placement.moved |= dict.fromkeys(near[times == stop - 1].tolist(), start - stop)
        start, stop = start - 1, stop - 1
    inside = (times >= start) & (times < stop)
    for row in near[inside].tolist():
        if wall.filled[row] and not _is_filler(wall, row, near[~inside], stop - start):
            placement.impossible.append(row)
            return
        placement.fillers.append(row)
    filled = np.unique(times[wall.filled[near]])
    after = int(np.searchsorted(filled, start))
    if 0 < after < len(filled) and len(filled) > 2 and filled[after] >= stop:
        gap = filled[after] - filled[after - 1]
        is_rare = (wall.steps == gap).sum() <= _STRAY_GAPS + wall.steps.sum() / HOUR / _HOURS_PER_GAP
        placement.signs += bool(gap == stop - start + np.diff(filled).min() and is_rare)


def _is_filler(wall: WallTimes, row: int, others: np.ndarray, width: int) -> bool:
    """Tell a row of zeros, or a copy of one beside it, which some publishers write so that every day is as long."""
    beside = others[(wall.series[others] == wall.series[row]) & (abs(wall.times[others] - wall.times[row]) <= width)]
    return not any(wall.values(row)) or wall.values(row) in map(wall.values, beside)


def _place_autumn(placement: ZonePlacement, wall: WallTimes, near: np.ndarray, change: ClockChange) -> None:
    """Tell the two passes of the repeated hour apart, in the rows of one series."""
    start, stop = (edge + placement.closing for edge in change.window)
    inside = (wall.times[near] >= start) & (wall.times[near] < stop)
    if not inside.any():
        return
    steps = np.diff(wall.times[near])
    forward, backward = (steps > 0).sum(), (steps < 0).sum()
    rows = near[inside][:: -1 if backward > forward else 1]
    times = wall.times[rows]
    counts = np.unique(times, return_counts=True)[1]
    # In files that were glued together, the rows around the change come several times too.
    copies = int(min(np.unique(wall.times[near[~inside]], return_counts=True)[1], default=1))
    repeats = int((counts > copies).sum())
    marks = wall.passes[rows]
    turns = np.flatnonzero(np.diff(times) <= 0)
    if (marks != UNMARKED).any() and (repeats == 0 or len(set(marks)) > 1):
        is_second = marks == SECOND_PASS if (marks == SECOND_PASS).any() else marks != FIRST
    elif not repeats and (copies > 1 or len(turns) != 1):
        # One pass alone is the second if the rows begin with it, and else the first.
        has_before, has_after = (wall.times[near] < start).any(), (wall.times[near] >= stop).any()
        is_second = np.full(len(rows), has_after and not has_before)
        placement.single += [int(rows[0])] * bool(has_before and has_after)
    else:
        is_second = np.arange(len(rows)) > turns[0] if len(turns) == 1 else _later_of_each(wall, rows)
        placement.unordered += [int(rows[0])] * bool(min(forward, backward) > copies)
    placement.signs += repeats
    placement.moved |= dict.fromkeys(rows[is_second].tolist(), stop - start)


def _later_of_each(wall: WallTimes, rows: np.ndarray) -> np.ndarray:
    """Mark the second pass where the rows do not simply run through the hour twice, as after sorting by time."""
    is_second = np.zeros(len(rows), dtype=bool)
    for time in np.unique(wall.times[rows]):
        same = np.flatnonzero(wall.times[rows] == time)
        kinds = pd.factorize(pd.Series([wall.values(row) for row in rows[same]]))[0]
        is_second[same] = kinds > 0 if kinds.any() else np.arange(len(same)) > 0
    return is_second
