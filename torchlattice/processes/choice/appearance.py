"""What a history shows at a glance. That settles who takes part in a backtest, or stands in for one."""

import numpy as np
import pandas as pd
from scipy import special

from torchlattice.processes.fitting.history_sample import HistorySample
from torchlattice.processes.fitting.scales import choose_bend

LEAST_YEARS = 2
SEASONAL_SHARE = 0.2  # of the variance, which the month alone must explain
CHANCE = 1e-3  # that the changes of a random walk follow the months as closely
PLAIN_SHARE, PLAIN_YEARS = 0.5, 4  # so large a share over so many years is no chance, whatever the changes say
LEAST_ROWS_A_STEP = 3  # with fewer, a row stands for its step well enough
# The variance of a step's change, over the sum of its rows'.
# It is 1 for a random walk, and far less for power prices.
ROUGH = 0.35
MANY_GAPS = 0.4  # the share of stages with no row; weekends alone leave fewer


def is_rough(sample: HistorySample) -> bool:
    """Whether a row cannot stand for its step: most variables swing within one, or they follow the seasons."""
    lag = min(round(sample.schedule.rows), len(sample.values) // 4)
    if lag < LEAST_ROWS_A_STEP:
        return False
    rough = []
    for values, column in zip(sample.values.T, sample.columns, strict=True):
        scaled = np.arcsinh(values / choose_bend(values, column, 1))
        if np.ptp(scaled) > 0:
            rough.append(np.var(scaled[lag:] - scaled[:-lag]) < ROUGH * lag * np.var(np.diff(scaled)))
    return bool(2 * sum(rough) > len(rough)) or has_seasons(sample)


def has_many_gaps(sample: HistorySample) -> bool:
    """Whether much of the history is missing or coarser, as when months come before days."""
    return bool(np.isnan(sample.averages[:, 0]).mean() > MANY_GAPS)


def has_seasons(sample: HistorySample) -> bool:
    """Whether the month explains much of the variables' variance."""
    local = sample.index.tz_localize(None)
    months = pd.DataFrame(sample.values).groupby(12 * local.year + local.month).mean()
    months = months.loc[:, months.nunique() > 1]
    seasons = (months.index % 12).nunique()
    if months.empty or seasons < 2 or len(months) < LEAST_YEARS * seasons:
        return False
    share = _explained(months)[0]
    if share > PLAIN_SHARE and len(months) >= PLAIN_YEARS * seasons:
        return True
    return share > SEASONAL_SHARE and _explained(months.diff().iloc[1:])[1] < CHANCE


def _explained(months: pd.DataFrame) -> tuple[float, float]:
    """The adjusted share of the ranks' variance that the month explains, and its chance by Fisher's F."""
    ranks = months.rank()
    by_month = ranks.groupby(ranks.index % 12)
    between, within = by_month.ngroups - 1, len(ranks) - by_month.ngroups
    left = ((ranks - by_month.transform("mean")).pow(2).sum() / ranks.var() / (len(ranks) - 1)).mean()
    return 1 - left * (len(ranks) - 1) / within, special.betainc(within / 2, between / 2, min(left, 1.0))
