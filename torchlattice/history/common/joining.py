"""Joining series on their dates. Those from different files are first brought to one clock and one way of dating."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common import limits
from torchlattice.history.common.clock import Clock, with_zone
from torchlattice.history.common.frequency import frequency, interval_starts
from torchlattice.history.common.messages import day, setting
from torchlattice.history.common.zones import SECOND, as_index, is_fixed, localized, nanoseconds, zone_with_offsets

Sourced = Sequence[tuple[str, pd.Series]]  # each series with its file's name

_PERIODS = {"monthly": "M", "quarterly": "Q", "yearly": "Y"}


def join(sourced: Sourced, notes: list[str]) -> pd.DataFrame:
    """Return a table with every date of every series. Series of one name are parts of one."""
    clock = next(filter(None, (Clock.of(series) for _, series in sourced)), None)
    if len({source for source, _ in sourced}) > 1:
        sourced, clock = _same_clock(sourced, notes)
        sourced = _same_periods(sourced, notes) if clock is None else sourced
    parts: dict[str, list[tuple[str, pd.Series]]] = {}
    for source, series in sourced:
        parts.setdefault(str(series.name), []).append((source, series))
    merged = {name: _merged(named, notes) for name, named in parts.items()}
    first, *others = (series.index for series in merged.values())
    dates = first.append([index for index in others if not index.equals(first)]).unique().sort_values()
    limits.enforce_shape(len(dates), len(merged))
    table = pd.DataFrame({name: series.reindex(dates) for name, series in merged.items()}).rename_axis("date")
    table.attrs = {}
    if clock is not None:
        clock.attach(table)
    return table


def _merged(parts: Sourced, notes: list[str]) -> pd.Series:
    if len(parts) == 1:
        return parts[0][1]
    others = parts[1][0] if len(parts) == 2 else f"{len(parts) - 1} others"
    notes.append(f"Columns of the same name in {parts[0][0]} and {others} were taken as one series.")
    stacked = pd.concat([series for _, series in parts])
    by_date = stacked.groupby(level=0)
    clashes = by_date.max() > by_date.min()
    if not clashes.any():
        return by_date.first()
    moment = clashes.idxmax()
    found = [(source, series[moment]) for source, series in parts if not np.isnan(series.get(moment, np.nan))]
    one, other = found[0], next(pair for pair in found if pair[1] != found[0][1])
    raise InputError(
        f"{one[0]} and {other[0]} both have a column {stacked.name!r}, and on {day(moment)} its values differ: "
        f"{one[1]:g} and {other[1]:g}. Give each its own name with {setting('rename')}, as in "
        f"{{path: FILE, rename: {{{stacked.name}: NEW_NAME}}}}."
    )


def _same_periods(sourced: Sourced, notes: list[str]) -> Sourced:
    """Let monthly files meet though one dates a month by its last day and another by its first."""
    indexes = [series.index.tz_localize(None) for _, series in sourced]
    frequencies = {frequency(index).name if len(index) > 1 else "" for index in indexes}
    period = _PERIODS.get(frequencies.pop()) if len(frequencies) == 1 else None
    if period is None:
        return sourced
    starts = [index.to_period(period).to_timestamp().as_unit("ns") for index in indexes]
    is_aligned = indexes[0].append(indexes[1:]).nunique() == starts[0].append(starts[1:]).nunique()
    if is_aligned or not all(index.is_unique for index in starts):
        return sourced
    notes.append("The files date their periods differently; each period is now dated by its first day.")
    return [
        (source, series.set_axis(localized(index, series.index.tz)))
        for (source, series), index in zip(sourced, starts, strict=True)
    ]


def _same_clock(sourced: Sourced, notes: list[str]) -> tuple[Sourced, Clock | None]:
    """Return the series on one clock. Their indexes stay naive if their stamps can be compared as they are."""
    timed = [(series, clock) for _, series in sourced if (clock := Clock.of(series)) and len(series)]
    zones = [str(series.index.tz) for _, series in sourced if series.index.tz is not None]
    if not timed:
        zone = zones[0] if zones else None
        return [(source, series.set_axis(localized(series.index, zone))) for source, series in sourced], None
    clocks = [clock for _, clock in timed]
    common = _common_zone(timed)
    offsets = [clock.offset for clock in clocks if clock.offset is not None]
    local_zones = {clock.zone for clock in clocks if clock.offset is None and clock.zone}
    stated_zones = {clock.zone for clock in clocks if clock.zone and not clock.is_inferred}
    is_aware = bool(zones or (local_zones and offsets) or (local_zones and len(stated_zones) > 1))
    if offsets and len(offsets) < len(clocks) and not is_aware:
        notes.append("Warning: only some of the files say which clock they keep. Set `timezone` for the others.")
    common = replace(common, offset=None if is_aware or not offsets else min(offsets))
    moved = [(source, _moved(source, series, common, is_aware)) for source, series in sourced]
    return _same_stamps(moved, [Clock.of(series) for _, series in sourced], common, notes)


def _common_zone(timed: Sequence[tuple[pd.Series, Clock]]) -> Clock:
    """Prefer a zone that was stated to one that was inferred, and either to a bare offset."""
    clocks = [clock for _, clock in timed]
    regional = [clock for clock in clocks if clock.zone and not is_fixed(clock.zone)]
    if stated := [clock for clock in regional if not clock.is_inferred]:
        return Clock(stated[0].zone)
    if regional:
        # A short file may fit several zones, of which the others rule some out.
        guesses = [(series, clock) for series, clock in timed if clock.is_inferred]
        candidates = [Clock(zone, is_inferred=True) for zone in dict.fromkeys(clock.zone for clock in regional)]
        return max(candidates, key=lambda common: sum(_read_again(one, common) is not None for one, _ in guesses))
    fixed = [(nanoseconds(series.index), clock.offset * SECOND) for series, clock in timed if clock.offset is not None]
    if len({offset for _, offset in fixed}) > 1:
        moments = np.concatenate([times - offset for times, offset in fixed])
        offsets = np.concatenate([np.full_like(times, offset) for times, offset in fixed])
        if zone := zone_with_offsets(moments, offsets):
            return Clock(zone)
    return Clock(next((clock.zone for clock in clocks if clock.zone), None))


def _read_again(series: pd.Series, common: Clock) -> pd.Series | None:
    """Read a series' local times in the common zone. None unless that zone's clock changes as the series' does."""
    naive = series.set_axis(series.index.tz_localize(None))
    are_ends = series.index.tz is None and bool((Clock.of(series) or common).interval)
    placed = with_zone(naive.to_frame(), Clock(common.zone), are_ends)[0].iloc[:, 0]
    if placed.index.tz is None or not placed.index.is_unique:
        return None
    if series.index.tz is None:
        return placed
    is_alike = len(placed) == len(series) and np.ptp(nanoseconds(placed.index) - nanoseconds(series.index)) == 0
    return placed if is_alike else None


def _moved(source: str, series: pd.Series, common: Clock, is_aware: bool) -> pd.Series:
    clock = Clock.of(series)
    if clock is None or series.empty:
        return series.set_axis(localized(series.index, common.zone if is_aware else None))
    if clock.offset is not None:
        moments = nanoseconds(series.index) - clock.offset * SECOND
        moved = as_index(moments, common.zone) if is_aware else as_index(moments + (common.offset or 0) * SECOND)
        return series.set_axis(moved)
    if not is_aware:
        return series
    placed = None
    if clock.zone is None or (clock.is_inferred and clock.zone != common.zone):
        placed = _read_again(series, common)
    if placed is None and clock.zone is not None:
        placed = _read_again(series, clock) if series.index.tz is None else series
    if placed is None:
        raise InputError(
            f"{source} does not keep the clock of {common.zone}, as another file does. Give it its own "
            f"{setting('timezone')}, as in {{path: FILE, timezone: UTC}}."
        )
    return placed.tz_convert(common.zone)


def _same_stamps(
    sourced: Sourced, clocks: Sequence[Clock | None], common: Clock, notes: list[str]
) -> tuple[Sourced, Clock]:
    """Where some series are stamped at their intervals' ends and others are not, stamp all at the start."""
    # A part that stops in mid-day does not show its ends, so the series' other parts speak for it.
    intervals: dict[object, float] = {}
    for (_, series), clock in zip(sourced, clocks, strict=True):
        if clock is not None:
            intervals[series.name] = max(intervals.get(series.name, 0), clock.interval)
    if all(intervals.values()) or not any(intervals.values()):
        return sourced, replace(common, interval=max(intervals.values()))
    notes.append("Some files stamp an interval at its end; each interval is now stamped at its start.")
    moved = []
    for source, series in sourced:
        if intervals.get(series.name):
            starts = interval_starts(nanoseconds(series.index), round(intervals[series.name] * SECOND))
            series = series.set_axis(as_index(starts, None if series.index.tz is None else common.zone))
        moved.append((source, series))
    return moved, common
