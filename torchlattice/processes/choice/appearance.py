"""What a history shows at a glance, for when it is too short for a backtest."""

import pandas as pd
from scipy import special

from torchlattice.processes.fitting.history_sample import HistorySample

LEAST_YEARS = 2
SEASONAL_SHARE = 0.2  # of the variance, which the month alone must explain
CHANCE = 1e-3  # that the changes of a random walk follow the months as closely
PLAIN_SHARE, PLAIN_YEARS = 0.5, 4  # so large a share over so many years is no chance, whatever the changes say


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
