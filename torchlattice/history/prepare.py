"""Preparing a history for a model: choosing the usable columns, dropping incomplete dates, and warning of odd values.

Nothing is filled in or corrected. Each step adds a note that says what it did.
"""

import re

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.frequency import LONG_GAP, frequency, steps_in_days
from torchlattice.history.common.messages import counted, day, listed, noted, setting
from torchlattice.history.layout.headers import fold, is_date_word, is_identifier

# More variables than this are surely a publisher's whole catalogue, not a choice.
MOST_UNNAMED = 15
# A series may end this many rows early, or this share of the rows, before it counts as discontinued.
LATE_ROWS, LATE_SHARE = 5, 0.05
GAP_STEPS = 5  # a long gap spans more usual steps than this, and more than LONG_GAP days

# A series is calm if this quantile of its log changes is within this size. Only in such a series is a jump suspect.
CALM_QUANTILE, CALM_MOVE = 0.95, 0.06
LEAST_JUDGED_ROWS = 20  # fewer say too little about that quantile
NEAR_ZERO = 0.05  # of the median; a series that comes this low may truly reach zero
JUMP_FACTOR = 1.9  # just under a two-for-one split
MOST_JUMPS = 20  # that are examined; a series with more is wild by nature
# A split or a slip stands alone. Within this many rows of a flood or a price spike, other large moves come too.
NEARBY_ROWS, LARGE_MOVE = 10, 0.15
LASTING = pd.Timedelta(days=2)  # within a day prices spike, so only a new level that holds this long is suspect
STEADY_RANGE = 3  # an intraday series that varies by more than this factor may also touch zero

FASTER_FACTOR = 2.5  # just under months against quarters; holidays explain no such difference in the count of rows
LEAST_SHARED = 0.9  # of the slower series' dates, which the faster one has too if they do not meet by chance

LEAST_PERCENT = 0.25  # a rate that never reaches this is likelier a fraction than a percentage
# A rate whose quantile passes this, 50% a year, is likelier a percentage than a fraction.
RATE_QUANTILE, MOST_FRACTION = 0.9, 0.5

# Names of columns that count trades or repeat a price's change; of prices within the day; and of the closing price.
_ACTIVITY = re.compile(
    r"\b([vw]ol\.|volumen?|wolumen|turnover|umsatz|об[ъь][её]м|open ?int(erest)?|dividends?|splits?)(?!\w)"
    r"|\b(capital gains|trades|market ?cap|unix ?time|timestamp)\b|^((tick)?vol|nominal|номинал)$|^(number of|nr) "
    r"|\b(change|chg|var\.|variation|zmiana|изм\.) ?%|% ?(change|chg)|^(change|\+/- ?%)$"
)
_WITHIN_DAY = re.compile(
    r"\b(open|high|low|eröffn(ung)?|hoch|tief|откр|макс|мин|otwarcie|najwyzszy|najnizszy|apertura|máximo|mínimo)\b"
    r"|\b(prev\.?|previous|vwap)(?!\w)|^(max|min|ouv)\.$|^plus (haut|bas)$"
)
_CLOSE = re.compile(r"\b(close|last|price|zuletzt|schluss(kurs)?|цена|zamkniecie|ostatnio|dernier|último)\b")


def usable_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the columns that can be modelled together, and note why each of the others was left out."""
    observed = table.dropna(how="all")
    has_close = any(_CLOSE.search(fold(name)) and not _WITHIN_DAY.search(fold(name)) for name in table)
    reasons: dict[str, list[str]] = {}
    for name in table:
        reasons.setdefault(_why_unusable(observed[name], has_close), []).append(name)
    kept = reasons.pop("", [])
    left_out = "; ".join(f"{listed(names)} ({reason})" for reason, names in reasons.items())
    if not kept:
        raise InputError(f"No column is clearly usable: {left_out}. Name those to model in {setting('columns')}.")
    if len(kept) > MOST_UNNAMED:
        raise InputError(
            f"There are {len(kept)} usable columns, too many to take unasked. For {setting('columns')}, "
            f"choose from {listed(kept, 60)}."
        )
    return noted(table[kept], [f"Left out {left_out}."] if reasons else [])


def _why_unusable(column: pd.Series, has_close: bool) -> str:
    """Return the reason to leave a column out, or an empty string if there is none."""
    values = column.dropna()
    name = fold(str(column.name))
    if values.nunique() < 2:
        return "constant" if len(values) else "no values"
    if _ACTIVITY.search(name):
        return "not a price or a rate"
    if has_close and _WITHIN_DAY.search(name):
        return "the close is taken instead"
    if is_date_word(name) and len(name.split()) == 1 and (values % 1 == 0).all():
        return "part of the date"
    if is_identifier(str(column.name)) and (values % 1 == 0).all():
        return "a label, not a measurement"
    if 2 * len(values) < len(column):
        return "missing on most dates"
    # The lattice starts from the last complete date, which a discontinued series would drag back.
    if (column.index > values.index[-1]).sum() > max(LATE_ROWS, LATE_SHARE * len(column)):
        return "ends early"
    return ""


def complete(table: pd.DataFrame) -> pd.DataFrame:
    """Drop each date on which a column lacks a value. Nothing is filled in, so no change is invented."""
    kept = table.dropna()
    if len(kept) < 2:
        spans = "; ".join(_span(table[name].dropna()) for name in table.columns[:12])
        raise InputError(
            f"The history has {counted(len(kept), 'date')} with a value in every column: {spans}. Choose "
            f"{setting('columns')} that overlap, or check {setting('start')}, {setting('end')} and {setting('shift')}."
        )
    notes = []
    if len(kept) < len(table):
        _require_one_frequency(table.loc[kept.index[0] : kept.index[-1]], len(kept))
        gaps = table.isna().sum()
        notes.append(
            f"Dropped {counted(len(table) - len(kept), 'date')} on which a column has no value "
            f"({gaps.idxmax()!r} lacks {gaps.max()}); nothing was filled in."
        )
    steps = steps_in_days(kept.index)
    if holes := int((steps > max(LONG_GAP, GAP_STEPS * np.median(steps))).sum()):
        notes.append(
            f"It has {counted(holes, 'long gap')}, at most {steps.max():.0f} days (after "
            f"{day(kept.index[steps.argmax()])}); the change across a gap counts as one step."
        )
    return noted(kept, [*notes, *filter(None, (_jump_warning(kept[name]) for name in kept))])


def _jump_warning(series: pd.Series) -> str | None:
    """Point at a calm, positive series that drops to zero or moves by a multiple, as no market does."""
    values = series.to_numpy()
    positive = series[values > 0]
    if values.min() < 0 or len(positive) < max(LEAST_JUDGED_ROWS, len(values) / 2):
        return None
    moves = np.abs(np.diff(np.log(positive.to_numpy())))
    if np.quantile(moves, CALM_QUANTILE) > CALM_MOVE:
        return None
    is_intraday = frequency(series.index).name == "intraday"
    floor = positive.max() / STEADY_RANGE if is_intraday else NEAR_ZERO * positive.median()
    if len(positive) < len(values) and positive.min() > floor:
        return (
            f"Warning: {series.name!r} is 0 on {counted(len(values) - len(positive), 'date')}, first "
            f"{day(series.index[values.argmin()])}. If 0 marks a missing value, add it to {setting('missing')}."
        )
    jumps = np.flatnonzero(moves > np.log(JUMP_FACTOR))
    for jump in jumps[np.argsort(-moves[jumps], kind="stable")][:MOST_JUMPS]:
        if not (_lasts(positive, jump) if is_intraday else _stands_alone(moves, jump)):
            continue
        before, after = positive.iloc[jump : jump + 2]
        return (
            f"Warning: {series.name!r} goes from {before:g} to {after:g} on {day(positive.index[jump + 1])}. "
            f"If that is a split, a new unit or a slip, correct it or set {setting('start')} after it."
        )
    return None


def _stands_alone(moves: np.ndarray, jump: int) -> bool:
    """A slip has a second move, back again, which is as large as the first."""
    nearby = moves[max(0, jump - NEARBY_ROWS) : jump + NEARBY_ROWS + 1]
    is_large = nearby > LARGE_MOVE
    return bool(is_large.sum() <= 2 and np.ptp(nearby[is_large]) < CALM_MOVE)


def _lasts(series: pd.Series, jump: int) -> bool:
    """Tell whether the series keeps to one level before the jump, and to another after it."""
    last, first = series.index[jump : jump + 2]
    before, after = series.loc[last - LASTING : last], series.loc[first : first + LASTING]
    is_whole = series.index[0] <= last - LASTING and first + LASTING <= series.index[-1]
    return is_whole and all(np.log(side.max() / side.min()) < LARGE_MOVE for side in (before, after))


def _span(values: pd.Series) -> str:
    dates = f"runs from {day(values.index[0])} to {day(values.index[-1])}" if len(values) else "is empty"
    return f"{values.name!r} {dates}"


def _require_one_frequency(overlap: pd.DataFrame, shared: int) -> None:
    """Refuse where a slow series meets a fast one only by chance, as when the 1st of a month is a weekday."""
    counts = overlap.count()
    slow, fast = counts.idxmin(), counts.idxmax()
    if counts[fast] > FASTER_FACTOR * counts[slow] and shared < LEAST_SHARED * counts[slow]:
        frequencies = [f"{name!r} is {frequency(overlap[name].dropna().index).name}" for name in (fast, slow)]
        raise InputError(
            f"The columns differ in frequency: {' and '.join(frequencies)}. Download them at one frequency, or leave "
            f"one out of {setting('columns')}."
        )


def rate_warning(series: pd.Series, *, percent: bool) -> str | None:
    """Return a warning if an interest rate's size does not fit its declared unit."""
    sizes = series.dropna().abs()
    if percent and 0 < sizes.max() < LEAST_PERCENT:
        return (
            f"{series.name!r} is declared in percent but never exceeds {sizes.max():g}, so it looks like a fraction "
            "(0.05 for 5%). Unless rates were that near zero, declare it as a fraction."
        )
    if not percent and sizes.quantile(RATE_QUANTILE) > MOST_FRACTION:
        return (
            f"{series.name!r} is declared as a fraction but reaches {sizes.max():g}, that is {100 * sizes.max():g}% "
            "a year, so it looks like percent. If so, declare it in percent."
        )
    return None
