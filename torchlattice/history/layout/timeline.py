"""Deciding what a table's stamps mean: which moment each row stands for, and which local day it belongs to.

The index stays naive, as written, wherever that keeps the rows apart; a `Clock` then says how to read it. It is
zone-aware if the user gave a zone, or if an hour repeats.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.clock import Clock
from torchlattice.history.common.clock_changes import FIRST, SECOND_PASS, WallTimes, ZonePlacement, best_placement
from torchlattice.history.common.frequency import interval_lengths, longest_interval, look_like_ends
from torchlattice.history.common.messages import counted, day, setting
from torchlattice.history.common.settings import ReadSettings
from torchlattice.history.common.zones import (
    DAY,
    MINUTE,
    SECOND,
    as_index,
    changes,
    in_nanoseconds,
    is_fixed,
    localized,
    offsets_at,
    zone_with_offsets,
)
from torchlattice.history.layout.clock_clues import ClockClues
from torchlattice.history.layout.stamps import Stamps


@dataclass(frozen=True)
class Timeline:
    """An entry for each row of a table."""

    index: pd.DatetimeIndex
    days: pd.DatetimeIndex  # naive: the local day on which the row's interval starts
    kept: np.ndarray  # False for a row that stands in an hour that the clock skipped
    clock: Clock | None = None  # None unless days usually have several rows


def daily_timeline(stamps: Stamps, timezone: str | None, notes: list[str]) -> Timeline:
    """A row belongs to the day that it names, unless it is the user's local midnight written on another clock."""
    days = stamps.days
    if timezone and stamps.offsets is not None:
        moments = stamps.times - stamps.offsets
        local = moments + offsets_at(timezone, moments)
        days = days if (local % DAY).any() else local
    if days is stamps.days and (stamps.times != days).any():
        notes.append("times of day ignored")
    return Timeline(localized(as_index(days), timezone), as_index(days), np.ones(len(days), dtype=bool))


@dataclass
class IntradayTimes:
    """Works out the timeline of a table whose days have several rows."""

    stamps: Stamps
    wall: WallTimes
    clues: ClockClues
    settings: ReadSettings
    place: Callable[[int], str]
    notes: list[str]

    def __post_init__(self) -> None:
        self.timezone = self.settings.timezone
        self.kept = np.ones(len(self.stamps.days), dtype=bool)
        self.is_counted = False
        self.are_ends = self._are_ends(self.settings.stamps)

    def _are_ends(self, setting: str | None) -> bool | None:
        stamps = self.stamps
        if setting and not (stamps.apart and stamps.apart.are_starts):
            return setting == "end"
        times = np.unique(stamps.times)
        if stamps.are_ends is not None:
            # An end such as 00:59:59 lies within its interval already.
            return stamps.are_ends and not (times % min(5 * MINUTE, np.diff(times).min(initial=DAY))).any()
        if stamps.offsets is not None and stamps.offsets.any() and (stamps.times - stamps.offsets).min() % DAY == 0:
            # Whole days of UTC run from 01:00 to 00:00 in central Europe.
            if look_like_ends(times):
                self.notes.append("each time is the start of its interval (set `stamps` to end if not)")
            return False
        return look_like_ends(times)

    def timeline(self, known_zone: str | None) -> Timeline:
        """`known_zone` is that of a DataFrame's or a Parquet file's own times."""
        stamps, clues = self.stamps, self.clues
        if stamps.offsets is not None:
            return self._from_offsets(stamps.offsets, known_zone)
        if stamps.other_clock is not None:
            utc, offsets, hints = stamps.other_clock
            if not np.array_equal(utc + offsets, stamps.times) or not offsets.any():
                return self._from_offsets(np.zeros_like(stamps.times), None)
            if zone := zone_with_offsets(utc, offsets, hints):
                return self._on_local_clock(utc, zone, is_inferred=False, is_named=zone in hints)
        zones = [clues.zone] if clues.zone else [self.timezone] if self.timezone else list(clues.likely)
        zones = self._count_periods(zones)
        placement = best_placement(self.wall, zones, self.are_ends)
        is_shown = (placement.signs or self.is_counted) and not placement.impossible
        is_ruled_out = placement.impossible or placement.single or self.wall.filled[placement.fillers].any()
        if clues.offset is not None and not is_shown and (is_ruled_out or not clues.is_loose):
            return self._from_offsets(np.full_like(stamps.times, clues.offset), None)
        if placement.impossible and self.timezone:
            row = placement.impossible[0]
            raise InputError(
                f"There are values for {day(as_index(self.wall.times)[row])} on {self.place(row)}, a time that the "
                f"clock of {placement.zone} skips. If the file keeps one offset all year, set {setting('timezone')} to "
                "that, such as UTC or UTC+01:00. Otherwise correct the zone, or delete the row."
            )
        is_named = bool(clues.zone or self.timezone)
        if placement.impossible or not (is_shown or is_named):
            return self._finished(None, self.wall.times, Clock())
        return self._from_placement(placement, is_named)

    def _count_periods(self, zones: list[str]) -> list[str]:
        """Give numbered hours and periods their clock times, and return the zones that are still in question."""
        apart = self.stamps.apart
        if apart is None or apart.lengths is None or self.are_ends:
            return zones
        lengths = in_nanoseconds(apart.lengths)
        if apart.are_periods and lengths.min() == 30 * MINUTE and len(zones) > 1:
            zones = ["Europe/London", *zones]  # numbers do not show the hour of the change, and half-hours are British
        counts = (_count(self.wall, self.stamps.days, lengths, zone, apart.are_periods) for zone in zones)
        # The best reading leaves no value past the end of a day, and has most signs; among equals, it is the first.
        count = max(counts, key=lambda count: (not self.wall.filled[count.surplus].any(), count.signs))
        surplus = count.surplus[self.wall.filled[count.surplus]]
        if len(surplus) and apart.are_starts:
            raise InputError(
                f"The number in {apart.columns[0].name!r} on {self.place(surplus[0])} lies past the end of "
                f"{day(as_index(self.stamps.days)[surplus[0]])}. If the clock went back that day, set "
                f"{setting('timezone')} to the file's zone, such as Europe/London. Otherwise correct the row."
            )
        if len(surplus):
            return zones
        if count.signs or len(zones) == 1:
            self.is_counted = count.signs > 0
            self.wall = replace(self.wall, times=count.times, passes=count.passes)
            self.kept[count.surplus] = False
            return [count.zone]
        self.kept[self.wall.times - self.stamps.days >= DAY] = False
        return zones

    def _from_offsets(self, offsets: np.ndarray, known_zone: str | None) -> Timeline:
        moments = self.stamps.times - offsets
        zone = self.timezone or known_zone
        if zone is None:
            hints = [self.clues.zone] if self.clues.zone else []
            samples = self.stamps.other_clock or (moments, offsets, hints)
            zone = zone_with_offsets(*samples)
            if zone and not is_fixed(zone) and zone not in samples[2]:
                self._note_inferred(zone)
        if self.timezone:
            return self._finished(moments, None, Clock(zone))
        return self._finished(moments, moments + offsets.min(), Clock(zone, offset=int(offsets.min() // SECOND)))

    def _from_placement(self, placement: ZonePlacement, is_named: bool) -> Timeline:
        moments = placement.moments(self.wall)
        copies = [row for row in placement.fillers if self.wall.filled[row]]
        if copies and not self.timezone and not placement.moved:
            return self._finished(None, self.wall.times, Clock())
        self.are_ends = self.are_ends or placement.closing
        self.kept[placement.fillers] = False
        for rows, what in (
            (placement.fillers, f"dropped {counted(len(placement.fillers), 'row')} in an hour that the clock skipped"),
            (placement.single, "an hour that the clock repeated is written once, and was taken as the first"),
            (placement.unordered, "Warning: the rows of the repeated hour are out of order, and may be swapped"),
        ):
            if rows:
                self.notes.append(f"{what}, as on {self.place(min(rows))}")
        return self._on_local_clock(moments, placement.zone, is_inferred=not is_named, is_named=is_named)

    def _on_local_clock(self, moments: np.ndarray, zone: str, *, is_inferred: bool, is_named: bool) -> Timeline:
        if not (is_named or self.timezone or is_fixed(zone)):
            self._note_inferred(zone)
        repeats = len(pd.unique(moments[self.kept])) > len(pd.unique(self.wall.times[self.kept]))
        are_periods = self.is_counted and self.stamps.apart is not None and self.stamps.apart.are_periods
        naive = None if self.timezone or repeats or are_periods else self.wall.times
        return self._finished(moments, naive, Clock(self.timezone or zone, is_inferred))

    def _note_inferred(self, zone: str) -> None:
        self.notes.append(f"the clock is taken to be that of {zone} (set `timezone` for another)")

    def _finished(self, moments: np.ndarray | None, naive: np.ndarray | None, clock: Clock) -> Timeline:
        """Make the timeline from the moments in UTC, if they are known, and the naive stamps, if those are kept."""
        local = self.wall.times - bool(self.are_ends)
        if moments is None:
            moments = self.wall.times
        elif clock.zone is not None:
            local = moments - bool(self.are_ends)
            local += offsets_at(clock.zone, local)
        distinct = np.unique(moments[self.kept])
        if self.are_ends:
            clock = replace(clock, interval=longest_interval(distinct) / SECOND)
            self.notes.append("each time is the end of its interval (set `stamps` to start if not)")
        index = as_index(moments, clock.zone) if naive is None else as_index(naive)
        self._note_resolution(distinct, moments, index)
        return Timeline(index, as_index(local // DAY * DAY), self.kept, clock)

    def _note_resolution(self, distinct: np.ndarray, moments: np.ndarray, index: pd.DatetimeIndex) -> None:
        lengths = interval_lengths(distinct, are_ends=bool(self.are_ends))
        if lengths is not None and len(turns := np.flatnonzero(np.diff(lengths))) == 1:
            when = index[np.argmax(moments == distinct[turns[0] + 1])]
            self.notes.append(
                f"rows cover {lengths[0] / MINUTE:g} minutes, and {lengths[-1] / MINUTE:g} from {day(when)}"
            )


class _CountedPeriods(NamedTuple):
    """The clock times of numbered hours or settlement periods, under one zone.

    Most markets count on through a day of 23 or 25 hours, so that it ends with period 46 or 50. Others number the hours
    by the clock, and skip or repeat a number; those rows have their clock times already.
    """

    zone: str
    signs: int  # days that are as short or as long as the zone makes them
    times: np.ndarray
    passes: np.ndarray
    surplus: np.ndarray  # the rows whose number lies past the end of their day


def _count(wall: WallTimes, days: np.ndarray, lengths: np.ndarray, zone: str, are_periods: bool) -> _CountedPeriods:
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
    return _CountedPeriods(zone, signs, times, passes, np.flatnonzero(is_surplus))
