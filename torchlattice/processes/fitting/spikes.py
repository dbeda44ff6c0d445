"""Telling spikes from everyday moves, and fitting how large they are, when they come and how fast they fade.

Without this, one hour at the price cap would set the volatility of every hour.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchlattice.processes.fitting.calendar import Calendar

THRESHOLD = 5.0  # mean absolute moves, which is four standard deviations of a normal move
LEAST_WINDOW = 5  # rows; their median is the level that a spike departs from. A day's rows, if those are more
USUAL_DAYS, USUAL_ROWS = 30, 30  # the half-life of the usual move's size is the longer of these
WILD_QUANTILE, WILD_FACTOR = 0.9, 3.0  # a move counts towards that size only up to this multiple of this quantile
OWN_HOUR = 0.7  # the weight of an hour's own spikes in its table; the rest comes from all hours
# A node's samples are stratified in this many cells. With one jump for each cell, every node meets the same jumps,
# and its mean does not depend on whether a rare one happened to be drawn.
CELLS = 256


@dataclass(frozen=True)
class Spikes:
    """spike' = persistence * spike + jump. Sizes are on the scale of the everyday factors."""

    jumps: np.ndarray  # (24, CELLS): for each hour of the day, equally likely jumps, most of them zero
    persistence: float
    a_year: float
    seen: np.ndarray  # for each row of the history, whether it was in one


def everyday(gaps: np.ndarray, calendar: Calendar, wild: float | None = None) -> tuple[np.ndarray, np.ndarray, float]:
    """Cut the spikes off `gaps` from the shape, which have NaN where unknown.

    Return what is left, the level that each row departed from, and the bound `wild` on a move that counts as usual.
    Given that bound, each row depends on earlier rows alone, so that a backtest sees no future.
    """
    series = pd.Series(gaps)
    window = max(round(calendar.steps_in(1)), LEAST_WINDOW)
    level = series.rolling(window, min_periods=1).median().shift().ffill().bfill().to_numpy()
    moves = np.abs(gaps - level)
    if wild is None:
        moved = moves[moves > 0]  # a price that often repeats is not a calm one
        wild = WILD_FACTOR * float(np.quantile(moved, WILD_QUANTILE)) if len(moved) else 0.0
    half_life = max(calendar.steps_in(USUAL_DAYS), USUAL_ROWS)
    counted = np.minimum(moves, wild)
    start = np.full(USUAL_ROWS, wild / WILD_FACTOR / 2)  # about the mean move, until rows have told it
    usual = pd.Series(np.r_[start, counted]).ewm(halflife=half_life).mean().to_numpy()[USUAL_ROWS - 1 : -1]
    return gaps.clip(level - THRESHOLD * usual, level + THRESHOLD * usual), level, wild


def fit_spikes(sizes: np.ndarray, calendar: Calendar, weights: np.ndarray) -> Spikes:
    """`sizes` are zero but in a spike. The fit keeps their mean."""
    known = np.isfinite(sizes)
    seen = known & (sizes != 0)
    sizes, hours, weights = sizes[known], calendar.hours[known], weights[known]
    rows = np.flatnonzero(sizes)
    if len(rows) == 0:
        return Spikes(np.zeros((24, CELLS)), 0.0, 0.0, seen)
    # Rows that follow one another and have one sign are one spike.
    firsts = np.flatnonzero(np.r_[True, (np.diff(rows) > 1) | (np.diff(np.sign(sizes[rows])) != 0)])
    areas = np.add.reduceat(sizes[rows], firsts)
    peaks = np.maximum.reduceat(np.abs(sizes[rows]), firsts)
    persistence = max(1 - float(peaks.sum() / np.abs(areas).sum()), 0.0)
    jumps, onsets = areas * (1 - persistence), rows[firsts]
    tables = []
    for hour in range(24):
        probabilities = weights[onsets] / weights.sum()
        if (total := weights[hours == hour].sum()) > 0:
            own = OWN_HOUR * (hours[onsets] == hour) * weights[onsets] / total
            probabilities = (1 - OWN_HOUR) * probabilities + own
        tables.append(_cell_means(np.r_[jumps, 0.0], np.r_[probabilities, max(1 - probabilities.sum(), 0.0)]))
    return Spikes(np.array(tables), persistence, len(firsts) * calendar.steps_a_year / len(sizes), seen)


def _cell_means(values: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Cut a distribution into CELLS of equal probability, and return the mean of each."""
    order = values.argsort()
    below, partial_means = (np.r_[0.0, part[order].cumsum()] for part in (probabilities, probabilities * values))
    return np.diff(np.interp(np.linspace(0, 1, CELLS + 1), below, partial_means)) * CELLS
