"""Estimating how fast variables revert to a level, by regressing each on its value a step earlier."""

from typing import NamedTuple

import numpy as np

from torchlattice.errors import InputError
from torchlattice.processes.fitting.history_sample import HistorySample
from torchlattice.processes.fitting.statistics import ratio

PERSISTENCE = (1e-3, 0.9999)  # the range of a fit, for one step; inside (0, 1), so the speed is finite and positive
LEAST_STEPS = 4  # that a history must span


class Reversion(NamedTuple):
    level: np.ndarray
    lag: int  # the rows in a step
    persistence: np.ndarray  # over those rows
    reversion: np.ndarray  # a year
    means: np.ndarray  # expected, of each row from `lag` on
    capped: np.ndarray  # bool: the regression found no reversion

    def volatility(self, variance: np.ndarray) -> np.ndarray:
        """The yearly volatility under which a step's shock has this variance."""
        return np.sqrt(variance * 2 * self.reversion / (1 - self.persistence**2))


def reversion_to(level: np.ndarray, values: np.ndarray, sample: HistorySample) -> Reversion:
    """`values` are the sample's, or their logs."""
    lag = max(round(sample.schedule.rows), 1)
    if len(values) < LEAST_STEPS * lag:
        raise InputError(
            f"The history is too short: it has {len(values)} rows, and steps of {sample.schedule.period} need "
            f"{LEAST_STEPS * lag}. Give a longer one, or shorten the step."
        )
    before, after = values[:-lag] - level, values[lag:] - level
    slope = ratio((before * after).sum(0), (before**2).sum(0))
    persistence = slope.clip(*PERSISTENCE)
    reversion = -np.log(persistence) * sample.schedule.frequency.per_year / lag
    return Reversion(level, lag, persistence, reversion, level + persistence * before, slope > PERSISTENCE[1])
