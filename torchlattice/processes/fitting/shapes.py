"""Fitting the yearly, weekly and daily shape of a series.

A shape that the history shows only by chance would be profit to a store or a battery. So each part is measured against
its own noise, and is shrunk, to nothing unless it stands out.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchlattice.processes.fitting.calendar import Calendar
from torchlattice.processes.fitting.statistics import ratio

HARMONICS = 8  # of the year; enough for a snowmelt that lasts some weeks
LEAST_YEARS = 2  # in fewer, a season cannot be told from a slow move
NEIGHBOURS = 4  # frequencies on each side of a harmonic, whose power is taken as its noise
CHANCE = 0.05  # that noise alone leaves some of a harmonic
SIGNAL_TO_NOISE = 2.0  # the ratio of powers under which a weekly or daily shape is dropped
_WEEKS_A_YEAR = 52


@dataclass(frozen=True)
class Shape:
    """A sum of four parts, each with a mean near zero."""

    yearly: np.ndarray  # complex: the harmonics of the year, from the first
    weekly: np.ndarray  # by day of the week
    daily: np.ndarray  # by kind of day and slot
    swing: np.ndarray  # complex, by slot: how the daily shape changes through the year, as with the sun

    def __call__(self, calendar: Calendar) -> np.ndarray:
        turn = _turn(calendar.years)
        yearly = np.polyval([*self.yearly[::-1], 0], turn) + self.swing[calendar.slots] * turn
        return yearly.real + self.weekly[calendar.weekdays] + self.daily[calendar.kinds, calendar.slots]

    def sizes(self) -> dict[str, float]:
        """The root mean square of each shape."""
        return {
            "yearly": float(np.sqrt(np.sum(np.abs(self.yearly) ** 2) / 2)),
            "weekly": float(self.weekly.std()),
            "daily": float(self.daily[0].std()),
        }


def fit_shape(series: np.ndarray, calendar: Calendar, weights: np.ndarray) -> Shape:
    """`series` has NaN for gaps. `weights` favour recent rows in the weekly and daily parts, which change."""
    weekly, daily = np.zeros(7), np.zeros((3, calendar.slots_a_day))
    swing = np.zeros(calendar.slots_a_day, complex)
    known = np.isfinite(series)
    seen, weights = calendar.at(known), weights[known]
    _, firsts, days = np.unique(seen.days, return_index=True, return_inverse=True)
    day_means = np.bincount(days, series[known]) / np.bincount(days)
    if seen.weekdays.any():
        by_day = pd.Series(day_means, pd.to_datetime(seen.days[firsts], unit="D"))
        gaps = day_means - by_day.rolling("7D", center=True).mean().to_numpy()
        weekly = _shrunk_means(seen.weekdays[firsts], 7, gaps, np.bincount(days, weights), 1)
    if calendar.slots_a_day > 1:
        gaps = series[known] - day_means[days]
        together = max(calendar.steps_in(1) / calendar.slots_a_day, 1)
        daily += _shrunk_means(seen.slots, calendar.slots_a_day, gaps, weights, together)
        if np.ptp(seen.years) > 1 - 1 / _WEEKS_A_YEAR:
            usual, swing = _swing(seen, gaps - daily[0, seen.slots], weights)
            daily += usual
            gaps = gaps - (swing[seen.slots] * _turn(seen.years)).real
        gaps = gaps - daily[0, seen.slots]
        for kind in range(len(daily)):
            rows = seen.kinds == kind
            daily[kind] += _shrunk_means(seen.slots[rows], calendar.slots_a_day, gaps[rows], weights[rows], together)
    return Shape(_harmonics(series[known] - weekly[seen.weekdays], seen), weekly, daily, swing)


def _turn(years: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * years)


def _shrunk_means(
    groups: np.ndarray, count: int, values: np.ndarray, weights: np.ndarray, together: float
) -> np.ndarray:
    """Each group's weighted mean, shrunk as by James and Stein. `together` rows share their noise."""
    totals = np.bincount(groups, weights, count)
    if len(values) <= 2 * together * np.count_nonzero(totals):
        return np.zeros(count)
    means = ratio(np.bincount(groups, weights * values, count), totals)
    scatter = np.average((values - means[groups]) ** 2, weights=weights)
    noise = together * scatter * ratio(np.bincount(groups, weights**2, count), totals**2)
    signal = totals @ means**2
    return means * max(1 - SIGNAL_TO_NOISE * (totals @ noise) / signal, 0.0) if signal > 0 else means


def _swing(calendar: Calendar, gaps: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress each slot on a constant and the year's first harmonic."""
    turn = _turn(calendar.years)
    table = np.sqrt(weights)[:, None] * np.c_[np.ones_like(gaps), turn.real, -turn.imag, gaps]
    by_slot = (table[calendar.slots == slot] for slot in range(calendar.slots_a_day))
    slopes = np.array([np.linalg.lstsq(rows[:, :3], rows[:, 3], rcond=None)[0] for rows in by_slot])
    return slopes[:, 0], slopes[:, 1] + 1j * slopes[:, 2]


def _harmonics(series: np.ndarray, calendar: Calendar) -> np.ndarray:
    """The harmonics of the last whole years, each shrunk by the power at the frequencies beside it.

    That power is what the series' own wandering puts there, however slowly it reverts.
    """
    step = 1 / calendar.steps_a_year
    years = int(np.ptp(calendar.years) + 1.5 * step)
    points = min(round(calendar.steps_a_year), _WEEKS_A_YEAR)
    count = min(HARMONICS, points // 2)
    if years < LEAST_YEARS or count == 0:
        return np.zeros(0, complex)
    times = calendar.years[-1] + step / 2 - (np.arange(years * points)[::-1] + 0.5) / points
    if calendar.steps_a_year > 2 * points:  # interpolating between rows would leave most of them out
        bins = np.unique(np.floor((calendar.years - times[0]) * points + 0.5), return_inverse=True)[1]
        rows = np.bincount(bins)
        regular = np.interp(times, np.bincount(bins, calendar.years) / rows, np.bincount(bins, series) / rows)
    else:
        regular = np.interp(times, calendar.years, series)
    drift = (regular[-points:].mean() - regular[:points].mean()) / (years - 1)
    spectrum = np.fft.fft(regular - drift * (times - times[0])) / len(times)
    orders = np.arange(1, count + 1)
    reach = min(NEIGHBOURS, years // 2)
    beside = np.unique([side * distance % years for distance in range(1, reach + 1) for side in (1, -1)])
    beside = np.where(beside > years / 2, beside - years, beside)
    noise = (np.abs(spectrum[years * orders[:, None] + beside]) ** 2).mean(1)
    own = spectrum[years * orders]
    threshold = len(beside) * (CHANCE ** (-1 / len(beside)) - 1)  # a quantile of Fisher's F
    kept = (1 - (threshold * ratio(noise, np.abs(own) ** 2)) ** 2).clip(min=0)
    return np.where(2 * orders == points, 1, 2) * kept * own * _turn(-orders * times[0])
