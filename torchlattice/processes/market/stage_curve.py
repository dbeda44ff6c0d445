"""Warnings for a curve that is read by stage, as `MeanReverting` and `Schwartz` read theirs, but has other dates.

Months' prices would otherwise be taken for weeks' without a word.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchlattice.history.common.frequency import DAYS_A_YEAR
from torchlattice.history.common.messages import day
from torchlattice.processes.market.forward_curve import are_dates, period_of
from torchlattice.processes.market.schedule import Schedule

_YEAR = pd.Timedelta(days=DAYS_A_YEAR)
_DRIFT = 0.05  # of the time so far; a year has from 250 to 261 trading days
_LONG_WEEKEND = pd.Timedelta(days=4)  # which one trading day's step may span
_REMEDY = "Give one price for each stage from 1, or fit Energy (model=energy), which reads a curve by its dates."


def warn_if_not_by_stage(curve: Any, dt: float) -> None:
    """Warn if the curve's dates are not a step of `dt` years apart."""
    if any(not _spaced(dates, dt * _YEAR) for dates in _dates(curve)):
        warnings.warn(
            f"This model takes the curve's prices in order, one for each stage, but their dates are not a step of "
            f"{dt * _YEAR.days:.3g} days apart. {_REMEDY}",
            stacklevel=3,
        )


def warn_if_not_from_stage_one(curve: Any, schedule: Schedule) -> None:
    """Warn if the curve's first date is a step or more from that of stage 1."""
    for dates in _dates(curve):
        today, first, second = (pd.Timestamp(date).tz_localize(None) for date in schedule.dates(2))
        if not today < dates[0].tz_localize(None) < second:
            warnings.warn(
                f"This model takes the curve's first price for stage 1, which is {day(first)}, but that price is dated "
                f"{day(dates[0])}. {_REMEDY}",
                stacklevel=5,
            )


def _dates(curve: Any) -> list[pd.DatetimeIndex]:
    """The dates of each part of the curve that has some."""
    if isinstance(curve, Mapping):
        return [dates for part in curve.values() for dates in _dates(part)]
    if not isinstance(curve, pd.Series | pd.DataFrame) or pd.api.types.is_numeric_dtype(curve.index):
        return []
    if isinstance(curve.index, pd.DatetimeIndex):
        return [curve.index]
    if are_dates(set(curve.index)):
        with suppress(ValueError):  # labels may only begin like dates
            return [pd.DatetimeIndex([period_of(str(key)).start_time for key in curve.index])]
    return []


def _spaced(dates: pd.DatetimeIndex, step: pd.Timedelta) -> bool:
    due = np.arange(len(dates)) * step
    slack = _LONG_WEEKEND if step.round("D").days == 1 else step / 2
    return bool((abs(dates - dates[0] - due) <= slack + _DRIFT * due).all())
