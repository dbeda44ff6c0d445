"""Lengths of time as markets write them (10D, 2W, 3M, 1Y), and the dates of a fitted model's stages."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.frequency import Frequency
from torchlattice.inputs import whole_number

_WORDS = {"day": "1D", "week": "1W", "month": "1M", "quarter": "3M", "year": "1Y", "on": "1D", "o/n": "1D"}
_YEARS = {"D": 1 / 365, "W": 7 / 365, "M": 1 / 12}

LEAST_STEP_ROWS = 0.75  # a step must span a row of the history, with room for calendars that count a little differently


class Period(NamedTuple):
    length: int
    unit: str  # D, W or M

    @property
    def years(self) -> float:
        return self.length * _YEARS[self.unit]

    def __str__(self) -> str:
        return f"{self.length}{self.unit}"


DAY = Period(1, "D")


def parse_period(text: Any, name: str) -> Period:
    word = str(text).strip().lower()
    match = re.fullmatch(r"([1-9]\d{0,3}) ?([DWMY])", _WORDS.get(word, word).upper())
    if match is None:
        raise InputError(
            f"{name} must be day, week, month, quarter, year, or a length such as 10D, 2W, 3M or 5Y; got {text!r}."
        )
    length, unit = int(match[1]), match[2]
    return Period(12 * length, "M") if unit == "Y" else Period(length, unit)


@dataclass(frozen=True)
class Schedule:
    """The calendar of a lattice: stage 0 is at `start`, and each later stage one `period` on."""

    start: pd.Timestamp
    period: Period
    frequency: Frequency  # of the history

    @classmethod
    def checked(cls, start: pd.Timestamp, step: Any, frequency: Frequency) -> "Schedule":
        schedule = cls(start, parse_period(step, "step"), frequency)
        if schedule.rows < LEAST_STEP_ROWS:
            raise InputError(
                f"A step of {schedule.period} is shorter than the history's, which is {frequency.name} "
                f"({frequency.per_year:.3g} rows a year). Choose a longer step, or give a finer history."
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
        try:
            if self.business_days:
                return self.start + pd.offsets.BDay(count)
            if self.period.unit != "M":
                return self.start + pd.DateOffset(days=count * (7 if self.period.unit == "W" else 1))
            return self.start + (pd.offsets.MonthEnd(count) if self.start.is_month_end else pd.DateOffset(months=count))
        except (OverflowError, ValueError):
            raise InputError(f"Stage {stage} of {self.period} steps is past the calendar. Use fewer steps.") from None

    def dates(self, steps: int) -> list[str]:
        return [self.date(stage).date().isoformat() for stage in range(whole_number(steps, "steps", 0) + 1)]
