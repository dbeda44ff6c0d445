"""Telling from its dates how often a history is observed: daily, weekly, monthly and so on.

Within the day, the questions are how long each row's interval is, and whether the row is stamped at its end. Those
functions take moments as nanoseconds, in increasing order and without repeats.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.zones import DAY, HOUR

DAYS_A_YEAR = 365.25
# A step this many times the usual one is a gap in the data, not a holiday.
LONG_GAP = 15

_CALENDAR = {"weekly": DAYS_A_YEAR / 7, "monthly": 12.0, "quarterly": 4.0, "half-yearly": 2.0, "yearly": 1.0}

_STEP_TOLERANCE = 0.15  # relative; months differ in length, and a holiday moves a weekly date by a day
_LEAST_REGULAR = 0.6  # the share of steps that must fit a calendar period; the others may be gaps
_ONE_DAY = (0.9, 1.1)  # the usual step of a daily history, whose time of day may vary
_MOST_BUSINESS_DAYS = 330  # a year; a market that trades six days a week has 313

_LEAST_RUN = 4  # equal steps in a row, which show a resolution; fewer may be gaps that happen to be alike
_LEAST_IN_RUNS = 0.5  # the share of steps in such runs; with less, the rows are trades or readings, not intervals
_LONGEST_INTERVAL = 12 * HOUR


class Frequency(NamedTuple):
    name: str
    per_year: float


def steps_in_days(dates: pd.DatetimeIndex) -> np.ndarray:
    # `to_numpy` would make an object of each zone-aware date.
    return np.diff(dates.values) / np.timedelta64(1, "D")


def frequency(index: pd.DatetimeIndex) -> Frequency:
    """Name the usual step, and count the observations in a year. Holidays lower the count; gaps do not."""
    steps = steps_in_days(index.unique().sort_values())
    if not len(steps):
        raise InputError("A history needs at least two dates to have a frequency. Give a longer one.")
    usual = float(np.median(steps))
    for name, per_year in _CALENDAR.items():
        if np.mean(np.abs(steps * per_year / DAYS_A_YEAR - 1) < _STEP_TOLERANCE) > _LEAST_REGULAR:
            return Frequency(name, per_year)
    per_year = DAYS_A_YEAR / float(steps[steps <= LONG_GAP * max(usual, 1)].mean())
    if usual < _ONE_DAY[0]:
        return Frequency("intraday", per_year)
    if usual > _ONE_DAY[1]:
        return Frequency("irregular", per_year)
    return Frequency("daily" if per_year > _MOST_BUSINESS_DAYS else "business-daily", per_year)


def is_intraday(moments: np.ndarray) -> bool:
    return len(moments) > 1 and bool(np.median(np.diff(moments)) <= _LONGEST_INTERVAL)


def interval_lengths(moments: np.ndarray, *, are_ends: bool) -> np.ndarray | None:
    """Return the length of each row's interval, or None if the rows keep no rhythm. The resolution may change."""
    steps = np.diff(moments)
    if not len(steps):
        return None
    starts = np.flatnonzero(np.r_[True, steps[1:] != steps[:-1]])
    sizes = np.diff(np.r_[starts, len(steps)])
    is_regular = np.repeat(sizes >= min(_LEAST_RUN, len(steps)), sizes) & (steps <= _LONGEST_INTERVAL)
    if is_regular.mean() < _LEAST_IN_RUNS:
        # Many gaps break the runs, but leave every step a multiple of the resolution.
        least = steps.min()
        is_regular = steps == least
        if least > _LONGEST_INTERVAL or is_regular.mean() < _LEAST_IN_RUNS or (steps % least).any():
            return None
    latest = np.maximum.accumulate(np.where(is_regular, np.arange(len(steps)), is_regular.argmax()))
    lengths = np.minimum(steps[latest], steps)
    return np.r_[lengths[0], lengths] if are_ends else np.r_[lengths, lengths[-1]]


def interval_starts(ends: np.ndarray, longest: int) -> np.ndarray:
    """Return the starts of the intervals. `longest` bounds their length, since rows may have been left out."""
    lengths = interval_lengths(ends, are_ends=True)
    if lengths is None:
        lengths = np.r_[longest, np.diff(ends)][: len(ends)]
    return ends - np.minimum(lengths, longest)


def longest_interval(ends: np.ndarray) -> int:
    lengths = interval_lengths(ends, are_ends=True)
    return int(np.diff(ends).min(initial=_LONGEST_INTERVAL) if lengths is None else lengths.max())


def look_like_ends(times: np.ndarray) -> bool | None:
    """Tell the ends of intervals from their starts by how they fill whole days. None if they do not fill them."""
    if len(times) < 3:
        return None
    if times[0] % DAY == times[1] - times[0] and times[-1] % DAY == 0:
        return True if interval_lengths(times, are_ends=True) is not None else None
    return False if times[0] % DAY == 0 and -times[-1] % DAY == times[-1] - times[-2] else None
