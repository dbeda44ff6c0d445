"""The dates of a fitted model's stages."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.frequency import Frequency
from torchlattice.inputs import whole_number
from torchlattice.processes.periods import Period, parse_period

DAY = Period(1, "D")


@dataclass(frozen=True)
class Schedule:
    start: pd.Timestamp
    period: Period
    pace: Frequency  # of the history

    @classmethod
    def checked(cls, start: pd.Timestamp, step: Any, pace: Frequency) -> "Schedule":
        schedule = cls(start, parse_period(step, "step"), pace)
        if schedule.rows < 0.75:
            raise InputError(
                f"A step of {schedule.period} is shorter than the history's, which is {pace.name} "
                f"({pace.per_year:.3g} rows a year). Choose a longer step, or give a finer history."
            )
        return schedule

    @property
    def business_days(self) -> bool:
        """A day of a market that closes at weekends is a trading day."""
        return self.period == DAY and self.pace.name == "business-daily"

    @property
    def dt(self) -> float:
        """The step in years."""
        return 1 / self.pace.per_year if self.business_days else self.period.years

    @property
    def rows(self) -> float:
        """How many rows of the history make a step."""
        return self.dt * self.pace.per_year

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
