"""A quoted forward curve for power or gas, and the stage means that agree with it.

A quote is the price of delivery over a stretch of time, such as a month or an hour. Where it covers several stages,
the model's own shape is kept within it, and moved so that its average is the quote.

`MeanReverting` and `Schwartz` read their curve by stage instead. They warn if it has other dates, since months' prices
would otherwise be taken for weeks' without a word.
"""

import datetime
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.clock import on_local_clock
from torchlattice.history.common.frequency import DAYS_A_YEAR
from torchlattice.history.common.messages import day, listed
from torchlattice.history.layout.headers import fold
from torchlattice.history.reading import read_history
from torchlattice.processes.market.schedule import StageSchedule
from torchlattice.tensors.inputs import as_tensor, require_finite

FUTURES = "futures"  # the rule of a variable whose stage means are a market's forward curve
_TENORS = (1, 3, 6, 12)  # months: those that are traded
_YEAR = pd.Timedelta(days=DAYS_A_YEAR)
_DRIFT = 0.05  # of the time so far; a year has from 250 to 261 trading days
_LONG_WEEKEND = pd.Timedelta(days=4)  # which one trading day's step may span
_REMEDY = "Give one price for each stage from 1, or fit Energy (model=energy), which reads a curve by its dates."


class ForwardQuotes(NamedTuple):
    prices: np.ndarray
    edges: pd.DatetimeIndex  # when each delivery begins, and when the last one ends

    def last_stage(self, schedule: StageSchedule) -> int:
        """The last stage that the curve covers whole."""
        return int(schedule.stages(self.edges[-1:])[0]) - 1

    def stage_means(self, schedule: StageSchedule, own: np.ndarray, positive: bool) -> np.ndarray:
        """The means of stages 1 to `last_stage`, from the model's `own` for those and one more.

        A delivery that has begun counts from stage 1. Time before the first delivery keeps the model's mean.
        """
        stage_edges = _seconds(schedule.beginnings(np.arange(1, len(own) + 2)))
        quote_edges = _seconds(self.edges).clip(stage_edges[0], stage_edges[-1])
        edges = np.union1d(stage_edges, quote_edges)
        lengths = np.diff(edges)
        stages = np.searchsorted(stage_edges, edges[:-1], "right") - 1
        quotes = np.searchsorted(quote_edges, edges[:-1], "right") - 1
        pieces = own[stages]
        quoted = (quotes >= 0) & (quotes < len(self.prices))
        which = quotes[quoted]
        averages = np.bincount(which, (lengths * pieces)[quoted])[which] / np.bincount(which, lengths[quoted])[which]
        if positive and (averages > 0).all():
            pieces[quoted] *= self.prices[which] / averages
        else:
            pieces[quoted] += self.prices[which] - averages
        return (np.bincount(stages, lengths * pieces) / np.diff(stage_edges))[:-1]


def read_curves(
    curve: Any, names: Sequence[str], schedule: StageSchedule, notes: list[str]
) -> dict[int, ForwardQuotes]:
    """The quotes of each variable that has some. What was assumed is added to `notes`."""
    if curve is None:
        return {}
    if isinstance(curve, str | os.PathLike):
        curve = _read(curve)
    if isinstance(curve, pd.DataFrame) and curve.shape[1] == len(names) == 1:
        curve = curve.iloc[:, 0]  # a curve's file seldom calls the price what the history does
    if not isinstance(curve, pd.DataFrame | Mapping) or _are_dates(set(curve) - set(names)):
        if len(names) > 1:
            raise InputError(f"There are several variables, so curve must name those that it is for: {listed(names)}.")
        curve = {names[0]: curve}
    spelled = {fold(name): index for index, name in enumerate(names)}
    found = {}
    for name, quotes in curve.items():
        if fold(str(name)) not in spelled:
            raise InputError(
                f"curve names {name!r}, but the variables are {listed(names)}. Rename or remove it. A delivery "
                "is dated as in 2025-01, 2025Q2 or 2025-01-31."
            )
        title = f"The curve of {name!r}"
        found[spelled[fold(str(name))]] = checked = _quotes(quotes, title, schedule, notes)
        first = schedule.beginnings(np.array([1]))[0]
        if checked.last_stage(schedule) < 1:
            raise InputError(
                f"{title} ends at {day(checked.edges[-1])}, before the first stage is over; that begins at "
                f"{day(first)}. Give a later curve, or end the history earlier."
            )
        if checked.edges[0] > first:
            notes.append(f"{title} begins at {day(checked.edges[0])}. Until then the means are the model's own.")
    return found


def _read(path: str | os.PathLike[str]) -> pd.DataFrame:
    table = read_history(os.path.expanduser(path))
    if any("periods of another length" in note for note in table.attrs["notes"]):
        raise InputError(
            f"The curve in {path} mixes periods such as 2025-03 and 2025Q2, of which a file keeps one kind. Date each "
            "quote by its first day, as in 2025-04-01."
        )
    return on_local_clock(table)


def _are_dates(keys: Any) -> bool:
    return bool(keys) and all(re.match(r"\d{4}($|[-QW])", str(key)) for key in keys)


def _period_of(label: str) -> pd.Period:
    """The period that a label names. pandas reads all kinds but a week of ISO 8601, such as 2025-W03."""
    if week := re.fullmatch(r"(\d{4})-?W(\d\d?)", label):
        return pd.Period(datetime.date.fromisocalendar(int(week[1]), int(week[2]), 1), "W")
    return pd.Period(label)


def _quotes(quotes: Any, title: str, schedule: StageSchedule, notes: list[str]) -> ForwardQuotes:
    if isinstance(quotes, str | os.PathLike):
        quotes = _read(quotes)
    if isinstance(quotes, pd.DataFrame):
        if quotes.shape[1] != 1:
            raise InputError(f"{title} has the columns {listed(quotes.columns)}. Give one.")
        quotes = quotes.iloc[:, 0]
    if isinstance(quotes, Mapping):
        quotes = pd.Series(list(quotes.values()), [str(key) for key in quotes])
    dated = isinstance(quotes, pd.Series) and not pd.api.types.is_integer_dtype(quotes.index)
    if dated:
        quotes = quotes.dropna()
    prices = as_tensor(quotes, title).detach().cpu()
    if prices.ndim != 1 or len(prices) == 0:
        raise InputError(f"{title} must be prices by date, or a list of forwards for stages 1, 2 and so on.")
    require_finite(prices, title, ["entry"])
    if not dated:
        return ForwardQuotes(prices.numpy(), schedule.beginnings(np.arange(1, len(prices) + 2)))
    index = quotes.index
    if isinstance(index, pd.DatetimeIndex) and index.tz is None and schedule.start.tz is not None:
        with suppress(Exception):  # the class depends on the version of pandas; true repeats are refused below
            index = index.tz_localize(schedule.start.tz, ambiguous="infer")
    starts, end = _deliveries(index, title)
    order = starts.argsort()
    edges = starts[order].append(pd.DatetimeIndex([end]))
    if edges.tz is None and schedule.start.tz is not None:
        edges = edges.tz_localize(schedule.start.tz, ambiguous=np.ones(len(edges), bool), nonexistent="shift_forward")
    elif edges.tz is not None:
        edges = edges.tz_localize(None) if schedule.start.tz is None else edges.tz_convert(schedule.start.tz)
    if not edges.is_monotonic_increasing:
        raise InputError(f"{title} spans a clock change, but the history has no time zone. Read it with `timezone`.")
    lengths = np.diff(_seconds(edges))
    # Deliveries grow longer along a curve, and a month or a day varies by less than this.
    if len(holes := np.flatnonzero(lengths[:-1] > 1.5 * lengths[1:])) and starts.tz_localize(None).is_unique:
        notes.append(f"{title} seems to lack a quote after {day(edges[holes[0]])}. Each holds until the next one.")
    return ForwardQuotes(prices.numpy()[order], edges)


def _deliveries(index: pd.Index, title: str) -> tuple[pd.DatetimeIndex, pd.Timestamp]:
    """When each delivery begins, and when the last one ends."""
    try:
        if isinstance(index, pd.DatetimeIndex):
            starts, end = index, None
        else:
            periods = [key if isinstance(key, pd.Period) else _period_of(str(key)) for key in index]
            starts = pd.DatetimeIndex([period.start_time for period in periods])
            last = periods[int(starts.argmax())]
            end = (last + 1).start_time if last.freqstr[0] in "MQYAW" else None
    except (TypeError, ValueError):
        raise InputError(f"{title} must be dated as in 2025-01, 2025Q2, 2025-W03 or 2025-01-31 14:00.") from None
    if starts.has_duplicates:
        raise InputError(
            f"{title} has two quotes from {day(starts[starts.duplicated()][0])}. Keep those that do not overlap: the "
            "months of a quarter, say, or the quarter."
        )
    if end is not None:
        return starts, end
    at_midnight = bool((starts == starts.normalize()).all())
    if at_midnight and starts.is_month_end.all():  # as pandas dates a month
        starts = starts - pd.offsets.MonthBegin()
    ordered = starts.sort_values()
    if at_midnight and starts.is_month_start.all():
        months = np.diff(12 * ordered.year + ordered.month)
        return starts, ordered[-1] + pd.DateOffset(
            months=int(months[-1]) if len(months) and months[-1] in _TENORS else 1
        )
    if len(starts) < 2:
        raise InputError(
            f"{title} has one quote, so its length is unknown. Name the period that it is for, such as the week "
            "2025-W03 or the month 2025-01, or add the quote that follows it."
        )
    if at_midnight:
        return starts, ordered[-1] + pd.DateOffset(days=round((ordered[-1] - ordered[-2]) / pd.Timedelta(days=1)))
    return starts, ordered[-1] + (ordered[-1] - ordered[-2])


def _seconds(times: pd.DatetimeIndex) -> np.ndarray:
    return times.as_unit("s").asi8


def warn_if_not_by_stage(curve: Any, dt: float) -> None:
    """Warn if the curve's dates are not a step of `dt` years apart."""
    if any(not _spaced(dates, dt * _YEAR) for dates in _dates(curve)):
        warnings.warn(
            f"This model takes the curve's prices in order, one for each stage, but their dates are not a step of "
            f"{dt * _YEAR.days:.3g} days apart. {_REMEDY}",
            stacklevel=3,
        )


def warn_if_not_from_stage_one(curve: Any, schedule: StageSchedule) -> None:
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
    if _are_dates(set(curve.index)):
        with suppress(ValueError):  # labels may only begin like dates
            return [pd.DatetimeIndex([_period_of(str(key)).start_time for key in curve.index])]
    return []


def _spaced(dates: pd.DatetimeIndex, step: pd.Timedelta) -> bool:
    due = np.arange(len(dates)) * step
    slack = _LONG_WEEKEND if step.round("D").days == 1 else step / 2
    return bool((abs(dates - dates[0] - due) <= slack + _DRIFT * due).all())
