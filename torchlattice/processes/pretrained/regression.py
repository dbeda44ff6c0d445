"""The network's one-step quantiles for any path of a stage, from its answers for a few.

A build and its audit step millions of rows, and the network takes milliseconds for each. But all the paths of a stage
share the history, and differ only in their last values. So the answers for a few are regressed on those values.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

MEMORY = 48  # the latest changes that a path is known by: two days of hours, or four years of months
RECENT = 4  # changes whose size counts too, since the network widens its forecast after a large one
PENALTIES = np.logspace(-2, 3, 11)  # of the ridge; the one that best predicts a path that is left out is taken


@dataclass(frozen=True)
class SurrogateRegression:
    """Its responses are the median's distance from the path's last value, and the gaps between the quantiles."""

    middle: float  # of the last values
    slopes: np.ndarray  # (features, levels)
    intercept: np.ndarray  # (levels,)
    narrowest: np.ndarray  # of each gap, among the network's answers
    widest: np.ndarray
    median: int  # its place among the quantiles
    error: float  # the mean error of a quantile of a path that is left out, over the mean width of the outer band

    @classmethod
    def fit(cls, last: Tensor, changes: Tensor, quantiles: np.ndarray, median: int) -> "SurrogateRegression":
        """From some paths' last values (M,) and changes (M, lags), newest first, and their `quantiles` (M, levels)."""
        middle = float(last.median())
        features = _features(last, changes, middle).numpy()
        gaps = np.diff(quantiles)
        responses = np.c_[quantiles[:, median] - last.numpy(), gaps]
        lags = np.arange(1, changes.shape[1] + 1)
        weights = np.r_[1.0, 1.0, lags**-0.5, lags[:RECENT] ** -0.5]  # older changes are expected to matter less
        spread = features.std(0)
        weights = np.divide(weights, spread, out=np.zeros_like(spread), where=np.ptp(features, axis=0) > 0)
        left, sizes, right = np.linalg.svd((features - features.mean(0)) * weights, full_matrices=False)
        centred = responses - responses.mean(0)
        projected = left.T @ centred

        def error(penalty: float) -> float:
            kept = sizes**2 / (sizes**2 + penalty)
            leverage = left**2 @ kept + 1 / len(last)
            misses = (centred - left @ (kept[:, None] * projected)) / (1 - leverage)[:, None]
            return float(_quantiles(torch.from_numpy(misses), median).abs().mean() / gaps.sum(1).mean())

        errors = [error(penalty) for penalty in PENALTIES] if len(last) > 1 and gaps.any() else [0.0]
        penalty = PENALTIES[np.argmin(errors)]
        slopes = weights[:, None] * (right.T @ ((sizes / (sizes**2 + penalty))[:, None] * projected))
        intercept = responses.mean(0) - features.mean(0) @ slopes
        return cls(middle, slopes, intercept, gaps.min(0), gaps.max(0), median, min(errors))

    def quantiles(self, last: Tensor, changes: Tensor) -> Tensor:
        """(N, levels). They never cross, and are never wider than any that the network gave."""
        responses = _features(last, changes, self.middle) @ last.new_tensor(self.slopes)
        responses = responses + last.new_tensor(self.intercept)
        gaps = responses[:, 1:].clamp(last.new_tensor(self.narrowest), last.new_tensor(self.widest))
        return last[:, None] + _quantiles(torch.cat([responses[:, :1], gaps], 1), self.median)


def _features(last: Tensor, changes: Tensor, middle: float) -> Tensor:
    level = last[:, None] - middle
    return torch.cat([level, level.abs(), changes, changes[:, :RECENT].abs()], 1)


def _quantiles(responses: Tensor, median: int) -> Tensor:
    running = responses.cumsum(1)
    return running + (responses[:, 0] - running[:, median])[:, None]
