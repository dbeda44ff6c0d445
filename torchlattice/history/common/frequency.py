"""Telling from its dates how often a history is observed: daily, weekly, monthly and so on."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlattice.errors import InputError

DAYS_A_YEAR = 365.25
# A step this many times the usual one is a gap in the data, not a holiday.
LONG_GAP = 15

_CALENDAR = {"weekly": DAYS_A_YEAR / 7, "monthly": 12.0, "quarterly": 4.0, "half-yearly": 2.0, "yearly": 1.0}

_STEP_TOLERANCE = 0.15  # relative; months differ in length, and a holiday moves a weekly date by a day
_LEAST_REGULAR = 0.6  # the share of steps that must fit a calendar period; the others may be gaps
_ONE_DAY = (0.9, 1.1)  # the usual step of a daily history, whose time of day may vary
_MOST_BUSINESS_DAYS = 330  # a year; a market that trades six days a week has 313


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
