"""A history as the network reads it, with one value for each step, and the correlation of its past errors."""

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from torchlattice.processes.fitting.history_sample import HistorySample
from torchlattice.processes.fitting.statistics import correlation_of, ratio
from torchlattice.processes.pretrained.bolt import Bolt

ORIGINS = 256  # the latest one-step forecasts that are made; they tell a correlation to 0.06 or better
LEAST_CONTEXT = 8  # values before the first of them
SEVERAL_ROWS = 1.5  # in a step; with fewer, each row is a step of its own, however its date falls


def step_values(sample: HistorySample, count: int) -> np.ndarray:
    """The values of at most `count` stages up to stage 0, (stages, d), with NaN for a gap.

    They lie whole steps before the last row. Ends of calendar months would make the last step a short one.
    """
    schedule = sample.schedule
    stages = np.arange(max(sample.stages[0], 1 - count), 1)
    if schedule.rows < SEVERAL_ROWS:
        rows = np.searchsorted(sample.stages, stages, "right") - 1
        return np.where((sample.stages[rows] == stages)[:, None], sample.values[rows], np.nan)
    table = pd.DataFrame(sample.values, sample.index)
    dates = [schedule.date(stage) for stage in stages.tolist()]
    if not schedule.period.timed:  # such dates are on the wall clock, which repeats an hour when it is put back
        table, dates = table.tz_localize(None).groupby(level=0).last(), [date.tz_localize(None) for date in dates]
    half_step = pd.Timedelta(days=365 * schedule.dt / 2).round("s")
    return table.reindex(pd.DatetimeIndex(dates), method="nearest", tolerance=half_step).to_numpy(copy=True)


def error_correlation(bolt: Bolt, series: np.ndarray, context: int) -> np.ndarray:
    """The correlation (d, d) of a Gaussian copula, from the ranks of the network's one-step errors on `series`."""
    if series.shape[1] == 1:
        return np.ones((1, 1))
    outcomes = np.flatnonzero(np.isfinite(series[:, 0]))[LEAST_CONTEXT:][-ORIGINS:]
    length = min(context, len(series))
    errors = []
    for values in series.T:
        windows = np.lib.stride_tricks.sliding_window_view(np.r_[np.full(length, np.nan), values], length)[outcomes]
        usable = np.isfinite(windows).any(1)  # the same for every variable, since gaps are whole rows
        quantiles = bolt.quantiles(windows[usable])[:, 0]
        misses = values[outcomes[usable]] - quantiles[:, np.searchsorted(bolt.levels, 0.5)]
        errors.append(ratio(misses, quantiles[:, -1] - quantiles[:, 0]))
    ranks = rankdata(errors, axis=1).T
    return correlation_of(ndtri(ranks / (len(ranks) + 1)))
