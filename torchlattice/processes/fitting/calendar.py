"""Where each stage lies in the year, the week and the day, on the local clock. Shapes are functions of this."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.frequency import DAYS_A_YEAR
from torchlattice.processes.market.schedule import DAY, MINUTES_A_DAY, StageSchedule

SATURDAY, SUNDAY = 5, 6
FINEST_SLOT = 15  # minutes; a shape that is finer than a market's shortest product is noise


class Calendar(NamedTuple):
    """Each array has an entry for each stage."""

    years: np.ndarray  # the middle of the stage, counted from 1970
    days: np.ndarray  # the number of its day
    weekdays: np.ndarray  # 0 is Monday, and a holiday is a Sunday. All 0 for steps over a day
    hours: np.ndarray
    slots: np.ndarray  # its part of the day. All 0 for steps of a day or more
    slots_a_day: int
    steps_a_year: float

    @property
    def kinds(self) -> np.ndarray:
        """0 for a working day, 1 for a Saturday, and 2 for a Sunday."""
        return (self.weekdays - SATURDAY + 1).clip(min=0)

    def steps_in(self, days: float) -> float:
        return days * self.steps_a_year / 365

    def at(self, rows: np.ndarray | slice) -> "Calendar":
        return Calendar(*(part[rows] for part in self[:5]), *self[5:])  # type: ignore[arg-type,call-arg]


def calendar_of(schedule: StageSchedule, first: int, last: int, country: str | None) -> Calendar:
    """The calendar of stages `first` to `last`, both included."""
    edges = schedule.beginnings(np.arange(first, last + 2)).tz_localize(None)
    minutes = edges.to_numpy("datetime64[m]").astype(np.int64)
    days, of_day = np.divmod(minutes[:-1], MINUTES_A_DAY)
    period = schedule.period
    weekdays = np.zeros_like(days)
    if period == DAY or (period.timed and period.length < MINUTES_A_DAY):
        weekdays = edges[:-1].day_of_week.to_numpy(np.int64, copy=True)
        if country is not None:
            weekdays[np.isin(days, _holidays(country, edges))] = SUNDAY
    slot = max(math.gcd(period.length, MINUTES_A_DAY), FINEST_SLOT) if period.timed else MINUTES_A_DAY
    years = (minutes[:-1] + minutes[1:]) / (2 * MINUTES_A_DAY * DAYS_A_YEAR)
    slots_a_day = math.ceil(MINUTES_A_DAY / slot)
    return Calendar(years, days, weekdays, of_day // 60, of_day // slot, slots_a_day, 1 / schedule.dt)


def checked_country(country: Any) -> str | None:
    if country is None:
        return None
    # YAML reads Norway's code as false.
    code = "NO" if country is False else str(country).strip().upper()
    _holidays(code, pd.DatetimeIndex(["2020-01-01"]))
    return code


def _holidays(country: str, times: pd.DatetimeIndex) -> np.ndarray:
    """The numbers of the public holidays in the years of `times`."""
    import holidays  # slow to load, and only a named country needs it

    code, _, region = country.partition("-")
    try:
        dates = holidays.country_holidays(code, subdiv=region or None, years=range(times[0].year, times[-1].year + 1))
    except (NotImplementedError, TypeError, ValueError):
        raise InputError(
            f"No holidays are known for country={country!r}. Give an ISO code such as DE, GB or US, or one with a "
            "region, such as DE-BY or AU-NSW."
        ) from None
    return np.array(list(dates), "datetime64[D]").astype(np.int64)
