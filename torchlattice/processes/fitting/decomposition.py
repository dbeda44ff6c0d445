"""Taking one variable's history apart for `Energy`:

    value = bend * sinh(level + shape + factors) + spike

The parts are fitted in turn. Spikes are cut off before each fit, so that they bend neither shapes nor factors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlattice.processes.fitting.calendar import Calendar
from torchlattice.processes.fitting.factors import Factors, fit_factors
from torchlattice.processes.fitting.scales import choose_bend
from torchlattice.processes.fitting.shapes import Shape, fit_shape
from torchlattice.processes.fitting.spikes import Spikes, everyday, fit_spikes
from torchlattice.processes.fitting.statistics import ratio
from torchlattice.processes.market.columns import ModelColumn

RECENT_DAYS, RECENT_ROWS = 365, 250  # the half-life of a row's weight in shapes and spikes is the longer of these
UNREST_DAYS = 30  # the half-life of the shocks that tell how calm or wild today is
UNREST_PRIOR = 10  # usual shocks that are counted with them, so that a few rows cannot tell much
UNREST_FADES = 90  # days, in which today's gap from the usual variance halves
VOLATILITY_RANGE = (0.2, 3.0)  # of an hour's or a season's volatility, and of today's, against the usual


class FilteredState(NamedTuple):
    """What a history has told, up to each of its rows."""

    factors: np.ndarray  # (rows, k)
    spike: np.ndarray  # in the variable's units
    unrest: np.ndarray  # the variance of recent shocks, over the usual


@dataclass(frozen=True)
class Decomposition:
    bend: float
    level: float
    shape: Shape
    factors: Factors
    spikes: Spikes
    wild: float  # see `everyday`
    volatility_shape: Shape  # of a shock's size over the mean size, less 1
    volatility_unit: float  # makes the mean of the squared volatilities 1
    everyday_gaps: np.ndarray  # of the history from its shape, with no spikes

    def volatility(self, calendar: Calendar) -> np.ndarray:
        """The standard deviation of a shock at each stage, at a time that is neither calm nor wild."""
        return self.factors.deviation * _relative(self.volatility_shape, calendar) / self.volatility_unit

    def states(self, values: np.ndarray, calendar: Calendar) -> FilteredState:
        """Follow a history, which may go on past the one that was fitted."""
        expected = self.level + self.shape(calendar)
        calm = everyday(np.arcsinh(values / self.bend) - expected, calendar, self.wild)[0]
        factors, shocks = self.factors.filter(_bridged(calm))
        known = np.isfinite(values)
        squares = np.where(known, ratio(shocks, self.volatility(calendar)) ** 2, 1.0)
        rate = 1 - 0.5 ** (1 / calendar.steps_in(UNREST_DAYS))
        recent = pd.Series(np.r_[1.0, squares]).ewm(alpha=rate, adjust=False).mean().to_numpy()[1:]
        unrest = 1 + (recent - 1) / (1 + UNREST_PRIOR * rate)
        spike = np.where(known, values - self.bend * np.sinh(expected + factors.sum(1)), 0.0)
        return FilteredState(factors, spike, unrest.clip(*np.square(VOLATILITY_RANGE)))


def decompose(values: np.ndarray, column: ModelColumn, calendar: Calendar) -> Decomposition:
    """`values` has one entry for each stage of the `calendar`, with NaN for gaps."""
    rows = len(values)
    day = round(calendar.steps_in(1))
    bend = choose_bend(values, column, day if 1 < day < rows / 2 else 1)
    scaled = np.arcsinh(values / bend)
    weights = 0.5 ** (np.arange(rows)[::-1] / max(calendar.steps_in(RECENT_DAYS), RECENT_ROWS))

    # The first cut sees the shapes as moves, so it takes only the worst spikes.
    expected = fit_shape(everyday(scaled, calendar)[0], calendar, weights)(calendar)
    shape = fit_shape(expected + everyday(scaled - expected, calendar)[0], calendar, weights)
    expected = shape(calendar)
    calm, before, wild = everyday(scaled - expected, calendar)

    spiked = np.where(calm == scaled - expected, 0.0, values - bend * np.sinh(expected + calm))
    spiked = spiked.clip(min=0) if column.lower >= 0 else spiked  # a jump down would cross zero
    spikes = fit_spikes(spiked / (bend * np.cosh(expected + before)), calendar, weights)

    level = float(calm[-1] + np.nanmean(calm - calm[-1]))  # exact for a constant
    factors = fit_factors(calm, 3 if calendar.steps_in(7) > 1.5 else 2)
    sizes = np.where(np.isfinite(calm), np.abs(factors.filter(_bridged(calm - level))[1]), np.nan)
    volatility = fit_shape(ratio(sizes, np.nanmean(sizes)) - 1, calendar, weights)
    unit = float(np.sqrt(np.mean(_relative(volatility, calendar) ** 2)))
    return Decomposition(bend, level, shape, factors, spikes, wild, volatility, unit, calm - level)


def _relative(volatility: Shape, calendar: Calendar) -> np.ndarray:
    return (1 + volatility(calendar)).clip(*VOLATILITY_RANGE)


def _bridged(series: np.ndarray) -> np.ndarray:
    """Hold the last value across each gap, for the filter alone."""
    return pd.Series(series).ffill().bfill().to_numpy()
