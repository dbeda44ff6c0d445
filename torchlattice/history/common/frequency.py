"""How often a history is observed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlattice.errors import InputError

DAYS_A_YEAR = 365.25
# A step this many times the usual one is a hole in the data, not a holiday.
HOLE = 15

_CALENDAR = {"weekly": DAYS_A_YEAR / 7, "monthly": 12.0, "quarterly": 4.0, "half-yearly": 2.0, "yearly": 1.0}


class Frequency(NamedTuple):
    name: str
    per_year: float


def steps_in_days(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.diff(dates.to_numpy()) / np.timedelta64(1, "D")


def frequency(index: pd.DatetimeIndex) -> Frequency:
    """Name the usual step, and count the observations in a year. Holidays lower the count; holes do not."""
    steps = steps_in_days(index.unique().sort_values())
    if not len(steps):
        raise InputError("A history needs at least two dates to have a frequency. Give a longer one.")
    usual = float(np.median(steps))
    for name, per_year in _CALENDAR.items():
        if np.mean(np.abs(steps * per_year / DAYS_A_YEAR - 1) < 0.15) > 0.6:
            return Frequency(name, per_year)
    per_year = DAYS_A_YEAR / float(steps[steps <= HOLE * max(usual, 1)].mean())
    if usual < 0.9:
        return Frequency("intraday", per_year)
    if usual > 1.1:
        return Frequency("irregular", per_year)
    return Frequency("daily" if per_year > 330 else "business-daily", per_year)
