"""Time zones: their names and letters, when their clocks change, and which one has given offsets from UTC.

A zone is a string that pandas accepts: "Europe/Berlin", or "UTC+10:00" for a clock that never changes. Moments and
offsets are whole nanoseconds in NumPy arrays. Such an array must be made as int64 explicitly: on Windows, NumPy 1's
default integer has 32 bits, and overflows in silence.
"""

import re
import zoneinfo
from collections.abc import Iterable
from datetime import tzinfo
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# The zones that are tried on a file that names none. Where several fit, the first is taken, so big markets lead. With
# each stand the letters by which publishers name its winter time, its summer time, and either.
_REGIONS = {
    "Europe/Berlin": ("cet mez", "cest mesz", ""),
    "Europe/London": ("gmt wet", "bst west", ""),
    "Europe/Helsinki": ("eet", "eest", ""),
    "America/New_York": ("est", "edt", "ept"),
    "America/Chicago": ("cst", "cdt", "cpt"),
    "America/Denver": ("mst", "mdt", "mpt"),
    "America/Los_Angeles": ("pst", "pdt", "ppt"),
    "America/Halifax": ("ast", "adt", ""),
    "America/Anchorage": ("akst", "akdt", ""),
    "Australia/Sydney": ("aest", "aedt", ""),
    "Australia/Adelaide": ("acst", "acdt", ""),
    "Pacific/Auckland": ("nzst", "nzdt", ""),
    "America/Santiago": ("clt", "clst", ""),
    "America/Sao_Paulo": ("brt", "brst", ""),
}
LIKELY_ZONES = tuple(_REGIONS)
WINTER_LETTERS = {word: zone for zone, (winter, _, _) in _REGIONS.items() for word in winter.split()}
SUMMER_LETTERS = {word: zone for zone, (_, summer, _) in _REGIONS.items() for word in summer.split()}
LETTERS = {word: zone for zone, letters in _REGIONS.items() for word in " ".join(letters).split()}

_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?")
_CHANGE_GRID = 15 * MINUTE  # clocks change on a quarter of an hour
_TRIAL_MOMENTS = 50  # on which a zone is tried first, since the world has hundreds


class ClockChange(NamedTuple):
    """One change of a clock: its moment in UTC, and the offsets on either side."""

    moment: int
    before: int
    after: int

    @property
    def window(self) -> tuple[int, int]:
        """The times, from and up to, that the clock skips in spring or shows twice in autumn."""
        return self.moment + min(self.before, self.after), self.moment + max(self.before, self.after)


def zone_named(name: str) -> str | None:
    """Return the zone that a user means by a name in any case, or by an offset such as UTC+10."""
    folded = name.strip().casefold()
    if found := _OFFSET.fullmatch(folded):
        return fixed_zone(int(found[1] + "1") * (int(found[2]) * HOUR + int(found[3] or 0) * MINUTE))
    return "UTC" if folded == "utc" else _all_zones().get(folded)


@cache
def _all_zones() -> dict[str, str]:
    return {name.casefold(): name for name in sorted(zoneinfo.available_timezones() - {"localtime", "Factory"})}


def fixed_zone(offset: int) -> str:
    hours, minutes = divmod(abs(offset) // MINUTE, 60)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" if offset else "UTC"


def is_fixed(zone: str) -> bool:
    return zone.startswith("UTC")


def nanoseconds(index: pd.DatetimeIndex) -> np.ndarray:
    """Return the moments in UTC for a zone-aware index, and as written for a naive one."""
    return index.as_unit("ns").asi8


def in_nanoseconds(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds.astype(np.float64) * SECOND).astype(np.int64)


def as_index(moments: np.ndarray, zone: str | None = None) -> pd.DatetimeIndex:
    """The inverse of `nanoseconds`."""
    index = pd.DatetimeIndex(np.asarray(moments, dtype=np.int64).view("datetime64[ns]"))
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def localized(days: pd.DatetimeIndex, zone: str | tzinfo | None) -> pd.DatetimeIndex:
    """Return the same calendar days in `zone`. A few zones skip or repeat midnight."""
    naive = days.tz_localize(None)
    return naive.tz_localize(zone, ambiguous=np.ones(len(days), dtype=bool), nonexistent="shift_forward")


def offsets_at(zone: str, moments: np.ndarray) -> np.ndarray:
    """Return the zone's offset at moments in UTC."""
    return nanoseconds(as_index(moments, zone).tz_localize(None)) - moments


def changes(zone: str, moments: np.ndarray) -> tuple[ClockChange, ...]:
    """Return the changes of the zone's clock from a little before the first of `moments` to a little after the last."""
    days = np.arange(moments.min() // DAY - 2, moments.max() // DAY + 4, dtype=np.int64) * DAY
    changing = days[:-1][np.diff(offsets_at(zone, days)) != 0]
    moments = changing[:, None] + np.arange(0, DAY + 1, _CHANGE_GRID, dtype=np.int64)
    offsets = offsets_at(zone, moments.ravel()).reshape(moments.shape)
    return tuple(
        ClockChange(int(moments[day, step + 1]), int(offsets[day, step]), int(offsets[day, step + 1]))
        for day, step in np.argwhere(np.diff(offsets))
    )


def winter_offset(zone: str, moment: int) -> int:
    return int(offsets_at(zone, moment + np.arange(0, 365, 30, dtype=np.int64) * DAY).min())


def zone_with_offsets(moments: np.ndarray, offsets: np.ndarray, hints: Iterable[str] = ()) -> str | None:
    """Return a zone that has these offsets at these moments. One offset alone shows no zone, unless it fits a hint."""
    trial = np.r_[offsets.argmin(), offsets.argmax(), np.linspace(0, len(moments) - 1, _TRIAL_MOMENTS, dtype=int)]

    def fits(zone: str) -> bool:
        return all(np.array_equal(offsets_at(zone, moments[rows]), offsets[rows]) for rows in (trial, slice(None)))

    if offsets.min() == offsets.max():
        return next(filter(fits, hints), fixed_zone(int(offsets[0])))
    return next(filter(fits, [*hints, *LIKELY_ZONES, *_all_zones().values()]), None)
