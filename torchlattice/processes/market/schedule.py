"""Lengths of time as markets write them (15min, 4h, 10D, 2W, 3M, 1Y), and the calendar of a fitted model's stages."""

import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.frequency import Frequency, frequency, steps_in_days
from torchlattice.tensors.inputs import whole_number

MINUTES_A_DAY = 1440
_WORDS = {"day": "1D", "week": "1W", "month": "1M", "quarter": "3M", "year": "1Y", "on": "1D", "o/n": "1D"}
_WORDS |= {"hour": "1h", "half-hour": "30min", "quarter-hour": "15min", "minute": "1min"}
_YEARS = {"min": 1 / (365 * MINUTES_A_DAY), "D": 1 / 365, "W": 7 / 365, "M": 1 / 12}

LEAST_STEP_ROWS = 0.75  # a step must span a row of the history, with room for calendars that count a little differently
LEAST_OPEN_SHARE = 0.5  # of the time, which a history must cover for stages that run through the night


class Period(NamedTuple):
    length: int
    unit: str  # min, D, W or M

    @property
    def years(self) -> float:
        return self.length * _YEARS[self.unit]

    @property
    def timed(self) -> bool:
        """Whether stages have a time of day."""
        return self.unit == "min"

    def __str__(self) -> str:
        return f"{self.length // 60}h" if self.timed and self.length % 60 == 0 else f"{self.length}{self.unit}"


DAY = Period(1, "D")
WEEK = Period(1, "W")


def parse_period(text: Any, name: str) -> Period:
    word = str(text).strip().lower()
    match = re.fullmatch(r"([1-9]\d{0,3}) ?([dwmy]|h(?:ours?)?|min(?:utes?|s)?)", _WORDS.get(word, word).lower())
    if match is None:
        raise InputError(
            f"{name} must be hour, day, week, month, quarter, year, or a length such as 15min, 4h, 10D, 2W, 3M or 5Y; "
            f"got {text!r}."
        )
    length, unit = int(match[1]), match[2]
    if unit.startswith(("h", "min")):
        minutes = length * (60 if unit[0] == "h" else 1)
        return Period(minutes, "min") if minutes % MINUTES_A_DAY else Period(minutes // MINUTES_A_DAY, "D")
    return Period(12 * length, "M") if unit == "y" else Period(length, unit.upper())


@dataclass(frozen=True)
class StageSchedule:
    """The calendar of a lattice: stage 0 is at `start`, and each later stage one `period` on.

    A stage also names a stretch of time, over which some models average: the hour, block of hours, day, week from
    Monday, month or quarter that its date falls in. Stages before 0 are those of the history.
    """

    start: pd.Timestamp
    period: Period
    frequency: Frequency  # of the history

    @classmethod
    def checked(cls, index: pd.DatetimeIndex, step: Any) -> "StageSchedule":
        """The schedule that goes on from a history's dates."""
        period, how_often = parse_period(step, "step"), frequency(index)
        if period.timed and how_often.name == "intraday":
            round_the_clock = 365 / float(np.median(steps_in_days(index)))
            if how_often.per_year < LEAST_OPEN_SHARE * round_the_clock:
                raise InputError(
                    f"Steps of {period} run round the clock, but the history covers only "
                    f"{how_often.per_year / round_the_clock:.0%} of the hours. Use step=day, or give every hour."
                )
            how_often = how_often._replace(per_year=round_the_clock)
        schedule = cls(index[-1], period, how_often)
        if schedule.rows < LEAST_STEP_ROWS:
            raise InputError(
                f"A step of {schedule.period} is shorter than the history's, which is {how_often.name} "
                f"({how_often.per_year:,.0f} rows a year). Choose a longer step, or give a finer history."
            )
        return schedule

    @property
    def business_days(self) -> bool:
        """A day of a market that closes at weekends is a trading day."""
        return self.period == DAY and self.frequency.name == "business-daily"

    @property
    def dt(self) -> float:
        """The step in years."""
        return 1 / self.frequency.per_year if self.business_days else self.period.years

    @property
    def rows(self) -> float:
        """How many rows of the history make a step."""
        return self.dt * self.frequency.per_year

    def date(self, stage: int) -> pd.Timestamp:
        count = stage * self.period.length
        if stage == 0:
            return self.start
        if self.period.timed:
            first, later = self.beginnings(np.array([0, stage]))
            return later + (self.start - first)
        start = self.start.tz_localize(None)
        try:
            if self.business_days:
                return start + pd.offsets.BDay(count)
            if self.period.unit != "M":
                return start + pd.DateOffset(days=count * (7 if self.period.unit == "W" else 1))
            return start + (pd.offsets.MonthEnd(count) if start.is_month_end else pd.DateOffset(months=count))
        except (OverflowError, ValueError):
            raise InputError(f"Stage {stage} of {self.period} steps is past the calendar. Use fewer steps.") from None

    def dates(self, steps: int) -> list[str]:
        stages = np.arange(whole_number(steps, "steps", 0) + 1)
        if not self.period.timed:
            return [self.date(stage).date().isoformat() for stage in stages.tolist()]
        beginnings = self.beginnings(stages)
        return [time.isoformat() for time in beginnings + (self.start - beginnings[0])]

    def stages(self, times: pd.DatetimeIndex) -> np.ndarray:
        """The stage that each time falls in."""
        if self.period.timed and not self._on_the_wall:
            return ((times - self._first) // self._length).to_numpy()
        local, start = times.tz_localize(None), self.start.tz_localize(None)
        if self.business_days:  # a stray row at a weekend counts for Friday
            days = np.busday_offset(local.to_numpy("datetime64[D]"), 0, "backward")
            return np.busday_count(np.busday_offset(start.date(), 0, "backward"), days)
        if self.period.unit == "M":
            months = (12 * local.year + local.month - 1).to_numpy(np.int64)
            return months // self.period.length - (12 * start.year + start.month - 1) // self.period.length
        return ((local - self._first) // self._length).to_numpy()

    def beginnings(self, stages: np.ndarray) -> pd.DatetimeIndex:
        """When the stretch of time of each stage begins, in the history's zone."""
        start = self.start.tz_localize(None)
        if self.business_days:
            times = pd.DatetimeIndex(np.busday_offset(start.date(), stages, "backward"))
        elif self.period.unit == "M":
            months = ((12 * start.year + start.month - 1) // self.period.length + stages) * self.period.length
            times = pd.DatetimeIndex((months - 12 * 1970).astype("datetime64[M]"))
        else:
            times = self._first + pd.to_timedelta(stages * self._length.to_numpy())
        if times.tz is not None or self.start.tz is None:
            return times
        return times.tz_localize(self.start.tz, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")

    @property
    def _length(self) -> pd.Timedelta:
        minutes = {"min": 1, "D": MINUTES_A_DAY, "W": 7 * MINUTES_A_DAY}[self.period.unit]
        return pd.Timedelta(np.timedelta64(60 * minutes * self.period.length, "s"))

    @property
    def _on_the_wall(self) -> bool:
        """Blocks such as 4h keep their hours of the day across a clock change. Hours follow one another instead."""
        return self.period.length > 60 and self.period.length % 60 == 0 and MINUTES_A_DAY % self.period.length == 0

    @property
    def _first(self) -> pd.Timestamp:
        """The beginning of stage 0, for steps of a fixed length."""
        start = self.start.tz_localize(None)
        midnight = start.normalize()
        if self.period.timed:
            into = (start - midnight) % pd.Timedelta(minutes=math.gcd(self.period.length, MINUTES_A_DAY))
            return (start if self._on_the_wall else self.start) - into
        last_day = midnight + pd.Timedelta(days=6 - start.day_of_week if self.period.unit == "W" else 0)
        return last_day + pd.Timedelta(days=1) - self._length
