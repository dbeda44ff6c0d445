"""Turning a column of written dates into calendar days.

One cell such as 01/02/03 does not show which number is the day, so each order is tried on the whole column. An order
is ruled out if it gives an impossible date, or dates that jump back and forth. If two orders remain, that is an error.
"""

from collections.abc import Callable, Sequence
from datetime import date
from functools import partial

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.cells.dates import YEARS, DateForm, WrittenDate
from torchlattice.history.common.messages import setting

# Where the year, the month and the day stand.
_ORDERS = {"dmy": [2, 1, 0], "mdy": [2, 0, 1], "ymd": [0, 1, 2]}
_POSSIBLE = {
    DateForm.YEAR_LAST: ("dmy", "mdy"),
    DateForm.SHORT: ("dmy", "mdy", "ymd"),
    DateForm.SHORT_NAMED: ("dmy", "ymd"),
}
_YEARS_AHEAD = 5  # a two-digit year is put in the latest century that leaves it at most this far in the future
_LEAST_PERIODS = 8  # two years of quarters; fewer could be months that happen to be early in the year
_SWAP_EVIDENCE = 4  # swapping day and month must cut the steps that are out of order by this factor
_TWO_YEARS = 700  # days, from the first to the last of 24 months
_SHORTEST_MONTH, _LONGEST_QUARTER = 25, 95  # days, with room for a date that moves to a business day
_STEP_SPREAD = 10  # days by which such steps may differ
_ROUND_THE_CLOCK = 12  # rows a day; such files run from one day into the next, not from month to month
_WIDER_RANGE = 1.5  # the factor by which the wrong order must scatter their days
_YEARLY_STEP = 300  # days; a longer step is about a year


def resolve_dates(
    written_dates: Sequence[WrittenDate],
    order: str | None,
    quote: Callable[[int], str],
    notes: list[str],
    *,
    rows_a_day: float = 1,
) -> pd.DatetimeIndex:
    """Return the calendar days. `quote(i)` shows entry i and its place, for messages."""
    parts = np.array([written_date.parts for written_date in written_dates])
    forms = np.array([written_date.form for written_date in written_dates])
    present = [form for form in DateForm if (forms == form).any()]
    days = np.empty(len(parts), dtype="datetime64[D]")
    for form in present:
        rows = np.flatnonzero(forms == form)
        orders = _POSSIBLE.get(form, ("ymd",))
        if order in orders:
            orders = (order,)
        readings = {name: _days(parts[rows][:, _ORDERS[name]]) for name in orders}
        quote_among = partial(_among, quote, rows)
        chosen = _choose(readings, form, quote_among, rows_a_day >= _ROUND_THE_CLOCK)
        days[rows] = readings[chosen]
        if len(orders) > 1:
            _require_unswapped(readings, chosen, quote_among)
            notes.append(f"dates read as {chosen}")
    if len(present) > 1 and _backward_steps(days):
        other = int(np.argmax(forms != forms[0]))
        raise InputError(
            f"Its dates are spelled in two ways, {quote(0)} and {quote(other)}, and are out of order. A spreadsheet "
            "may have swapped day and month in some of them. Download it again, or spell all dates alike."
        )
    if present == [DateForm.SHORT_MONTH] and _is_yearless(days):
        raise InputError(f"Dates such as {quote(0)} seem to have no year. Save them with the year in full.")
    if present == [DateForm.MONTH]:
        _require_months(np.unique(parts[:, :2], axis=0), quote)
    return pd.DatetimeIndex(days.astype("datetime64[ns]"))


def _among(quote: Callable[[int], str], rows: np.ndarray, entry: int) -> str:
    return quote(rows[entry])


def _require_months(periods: np.ndarray, quote: Callable[[int], str]) -> None:
    """Refuse rows of (year, number) whose numbers are not months, though each alone could be."""
    years, numbers = periods.T
    if len(periods) > 2 and (numbers == (years + 1) % 100).all():
        raise InputError(f"Dates such as {quote(0)} seem to be fiscal years. Save them as single years.")
    if len(periods) >= _LEAST_PERIODS and set(numbers) in ({1, 2}, {1, 2, 3, 4}):
        raise InputError(
            f"Dates such as {quote(0)} never pass month {numbers.max()}, so they may be quarters or half-years. "
            "Save them as 2020-Q1 or 2020-H1, or as whole dates."
        )


def _days(parts: np.ndarray) -> np.ndarray:
    """Return the dates for rows of (year, month, day), with NaT where there is no such date."""
    year, month, day = parts.T
    latest = date.today().year + _YEARS_AHEAD
    year = np.where(year < 100, latest - (latest - year) % 100, year)
    days = pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce")
    return days.where(np.isin(year, YEARS)).to_numpy("datetime64[D]")


def _choose(readings: dict[str, np.ndarray], form: DateForm, quote: Callable[[int], str], is_hourly: bool) -> str:
    """Return the one order under which the dates make sense. `readings` holds the days that each order gives."""
    failures = {order: np.isnat(days) for order, days in readings.items()}
    orders = [order for order in readings if not failures[order].any()]
    if not orders:
        best, *others = sorted(readings, key=lambda order: failures[order].sum())
        entry = int(failures[best].argmax())
        if any(not failures[order][entry] for order in others):
            raise InputError(
                f"Most dates are in {best} order, but not {quote(entry)}. Spell all dates alike: no one "
                f"{setting('date_order')} fits them."
            )
        remedy = f"Correct it, or check {setting('date_order')}." if form in _POSSIBLE else "Correct it."
        raise InputError(f"There is no such date as {quote(entry)}, in {best} order. {remedy}")
    if is_hourly and len(orders) > 1:
        shortest, runner_up, *_ = sorted(orders, key=lambda order: _range(readings[order]))
        is_dense = 2 * len(np.unique(readings[shortest])) > _range(readings[shortest])
        if is_dense and _range(readings[runner_up]) > _WIDER_RANGE * _range(readings[shortest]):
            return shortest
    if "ymd" in orders and len(orders) > 1:
        # With the year taken from the wrong end, the dates jump back and forth.
        lead = _backward_steps(readings["ymd"]) - min(_backward_steps(readings[order]) for order in orders[:-1])
        orders = ["ymd"] if lead < 0 else orders[:-1] if lead > 0 or form is DateForm.SHORT_NAMED else orders
    if all(np.array_equal(readings[order], readings[orders[0]]) for order in orders):
        return orders[0]
    monthly = [order for order in orders if _is_monthly(readings[order])]
    if len(monthly) == 1:
        return monthly[0]
    entry = int(np.argmax(readings[orders[0]] != readings[orders[-1]]))
    raise InputError(
        f"The order of day and month is ambiguous: {quote(entry)} may be {readings[orders[0]][entry]} or "
        f"{readings[orders[-1]][entry]}, and no other date settles it. Set {setting('date_order')} to "
        f"{' or '.join(orders)}."
    )


def _require_unswapped(readings: dict[str, np.ndarray], chosen: str, quote: Callable[[int], str]) -> None:
    """Refuse dates that fall into order only if those up to the 12th are read the other way round."""
    other = readings.get({"dmy": "mdy", "mdy": "dmy"}.get(chosen, ""))
    if other is not None:
        days = readings[chosen]
        mended = np.where(np.isnat(other), days, other)
        if _SWAP_EVIDENCE * _backward_steps(mended) < _backward_steps(days):
            raise InputError(
                f"A spreadsheet may have swapped day and month in some dates, such as "
                f"{quote(int(np.argmax(mended != days)))}: as {chosen} they are out of order. Download it again or, "
                f"if they are right, set {setting('date_order')} to {chosen}."
            )


def _backward_steps(days: np.ndarray) -> int:
    """Count the steps that go against the column's direction."""
    steps = np.diff(days.astype(np.int64))
    return int(min((steps > 0).sum(), (steps < 0).sum()))


def _range(days: np.ndarray) -> int:
    return int(np.ptp(days.astype(np.int64))) + 1


def _is_monthly(days: np.ndarray) -> bool:
    """Tell unbroken months or quarters over two years. Read the other way, they are bursts in each January."""
    steps = np.diff(np.unique(days).astype(np.int64))
    if steps.sum() < _TWO_YEARS:
        return False
    return bool(steps.min() >= _SHORTEST_MONTH and steps.max() <= min(_LONGEST_QUARTER, steps.min() + _STEP_SPREAD))


def _is_yearless(days: np.ndarray) -> bool:
    """Tell 5-Jan, 6-Jan, 7-Jan, which read as months would step by years."""
    steps = np.abs(np.diff(days.astype(np.int64)))
    return bool(steps.any() and np.median(steps[steps > 0]) > _YEARLY_STEP)
