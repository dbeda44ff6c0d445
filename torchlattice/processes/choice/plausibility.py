"""The last guard on a fitted model: is its lattice believable beside the history?

Any model can be fitted to any history, and a lattice can be exact for a model that is absurd. These tests know nothing
of the model. Their limits are loose, so that they speak only when a reader of the picture would.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlattice.processes.fitting.history_sample import HistorySample

FAR = 3.0  # times the highest price seen, or times the history's own reach from its median
NEAR_ZERO = 0.1  # of the median; below a history that came this low, ratios mean nothing
NARROW = 0.25  # of the history's usual change over the same time
LEAST_CHANGES = 10  # with fewer, the usual change is unknown
RECENT = 0.25  # the share of the history that is also judged alone, since it may be calmer than the rest
SAME_SEASON = 1 / 16  # years before or after today's date
SPIKE_SIZE = 8.0  # mean moves; a market that is merely wild stays under this
SPIKE_ROWS = 5  # before a spike, whose median is its level; and after it, by which it has fallen back
LEAST_SPIKES = 2  # fewer earlier ones say nothing of this one
_MEDIAN_OF_ABSOLUTE = 0.6745  # of a standard normal variable


class Extent(NamedTuple):
    """How far a lattice or a set of paths reaches. Each array is (steps, d), from stage 1."""

    lowest: np.ndarray
    highest: np.ndarray
    means: np.ndarray
    deviations: np.ndarray


def doubts(extent: Extent, sample: HistorySample) -> list[str]:
    """A warning for each variable that goes far outside the history, hardly moves beside it, or stays in a spike."""
    found = []
    for index, column in enumerate(sample.columns):
        seen, averages = sample.values[:, index], sample.averages[:, index]
        lowest, highest, means, deviations = (part[:, index] for part in extent)
        low, high, widest = lowest.min(), highest.max(), deviations.max()
        least, most = _limits(seen, column.kind == "price")
        usual = _usual_change(averages, len(means), sample.schedule.dt)
        if low < least or high > most:
            found.append(
                f"The lattice takes {column.name!r} from {low:.4g} to {high:.4g}, far outside its history, which "
                f"stayed between {seen.min():.4g} and {seen.max():.4g}. If it reverts, use model=schwartz or "
                "model=energy. Otherwise use fewer steps or a longer history, give the column bounds, or check "
                "the unit of a forward curve."
            )
        elif widest < NARROW * usual:
            found.append(
                f"The standard deviation of {column.name!r} is at most {widest:.3g} on the lattice, but over such a "
                f"time its history usually moved by {usual:.3g}. A spike or a slip may have misled the fit: use "
                "model=energy, or correct the history. With very few nodes, use more."
            )
        elif (level := _level_under_spike(seen)) is not None:
            stage = min(math.ceil(2 * SPIKE_ROWS / sample.schedule.rows), len(means))
            mean = means[stage - 1]
            if stage * sample.schedule.rows >= SPIKE_ROWS and (mean - level) / (seen[-1] - level) > 1 / 2:
                found.append(
                    f"The history of {column.name!r} ends in a spike, from {level:.4g} to {seen[-1]:.4g}. Earlier ones "
                    f"soon fell back, but the lattice's mean is still {mean:.4g} at stage {stage}. Use model=energy, "
                    "or end the history before the spike."
                )
    return found


def _level_under_spike(seen: np.ndarray) -> float | None:
    """The level that the last row has jumped from, if most jumps of its kind were half undone within a few rows."""
    scaled = np.log(seen) if seen.min() > 0 else seen
    levels = pd.Series(scaled).rolling(SPIKE_ROWS, min_periods=1).median().shift().bfill().to_numpy()
    jumps = scaled - levels
    large = np.sign(jumps[-1]) * jumps > SPIKE_SIZE * np.abs(jumps).mean()
    earlier = np.flatnonzero((large & ~np.roll(large, 1))[: -SPIKE_ROWS - 1])
    if not large[-1] or len(earlier) < LEAST_SPIKES:
        return None
    left = (scaled[earlier + SPIKE_ROWS] - levels[earlier]) / jumps[earlier]
    return float(np.median(seen[-SPIKE_ROWS - 1 : -1])) if np.median(left) < 1 / 2 else None


def _limits(seen: np.ndarray, is_price: bool) -> tuple[float, float]:
    """The lowest and highest believable value. Each side has its own reach, so that a spike widens only its own."""
    low, median, high = np.quantile(seen, [0, 0.5, 1])
    if low == high:
        return -math.inf, math.inf
    if is_price:
        return low / FAR if low > NEAR_ZERO * median else 0.0, FAR * high
    # A short history of a random walk has seen little of what it can do.
    spread = FAR * np.subtract(*np.quantile(seen, [0.95, 0.05])) / 2
    return low - FAR * max(median - low, spread), max(high + FAR * max(high - median, spread), FAR * high)


def _usual_change(averages: np.ndarray, steps: int, dt: float) -> float:
    """A robust standard deviation of the history's changes over `steps`, at its calmest reading.

    A shape, a wilder season or a higher level makes changes look larger than today's risk. So they are also taken over
    whole weeks and years, from this time of the year alone, and in proportion to the level.
    """
    lags = {min(steps, max(len(averages) // 2, 1))}
    lags |= {math.ceil(steps / cycle) * cycle for days in (7, 365) if (cycle := round(days / 365 / dt)) > 1}
    readings = []
    for lag in lags:
        before, after = averages[:-lag], averages[lag:]
        known = np.isfinite(after - before)
        before, after = before[known], after[known]
        if len(before) < LEAST_CHANGES:
            continue
        changes = [after - before, (after - before)[-max(round(RECENT * len(before)), LEAST_CHANGES) :]]
        years_ago = (len(averages) - 1 - np.flatnonzero(known)) * dt
        if (seasonal := np.abs(years_ago - years_ago.round()) < SAME_SEASON).sum() >= LEAST_CHANGES:
            changes.append((after - before)[seasonal])
        if min(before.min(), after.min()) > 0:
            changes.append(np.log(after / before) * averages[-1])
        readings += [np.median(np.abs(each - np.median(each))) for each in changes]  # a steady trend is no risk
    return float(min(readings, default=0.0)) / _MEDIAN_OF_ABSOLUTE
