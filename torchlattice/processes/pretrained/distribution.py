"""A whole distribution from a few quantiles, such as the nine from 10% to 90%.

The quantile function is linear between *knots*. These are the given quantiles, and further ones in each tail, which
lie as those of a normal tail do, but further out. Exponential tails, in the log of a price, would give it absurd nodes.
"""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

# A tail is this much longer than that of a normal variable with the same median and outermost quantile. The network's
# misses of its outer deciles, on prices and river flows, were 0.9 to 2 times a normal variable's, and mostly near this.
TAIL_STRETCH = 1.35
# The probability beyond each of a tail's knots, as a share of the tail's. The distribution ends at the last.
TAIL_SHARES = np.array([0.5, 0.25, 0.1, 0.03, 0.01, 0.001])
_LEAST_RISE = 1e-9  # between two knots in logs; keeps (exp(x) - 1) / x from 0 / 0


class KnotDistribution:
    """The distributions that have quantiles at `levels`."""

    def __init__(self, levels: np.ndarray) -> None:
        shares = np.r_[TAIL_SHARES[:-1], 0.0]
        self.levels = np.r_[levels[0] * shares[::-1], levels, 1 - (1 - levels[-1]) * shares]  # of the knots
        self.median = int(np.searchsorted(levels, 0.5))  # its place among the quantiles
        # How far each tail's knots lie past its quantile, in units of that quantile's distance from the median.
        self._below = TAIL_STRETCH * (ndtri(levels[0] * TAIL_SHARES[::-1]) / ndtri(levels[0]) - 1)
        self._above = TAIL_STRETCH * (ndtri((1 - levels[-1]) * TAIL_SHARES) / ndtri(1 - levels[-1]) - 1)

    def knots(self, quantiles: Tensor) -> Tensor:
        """From rising quantiles (N, levels), the knots (N, K)."""
        below, above = quantiles.new_tensor(self._below), quantiles.new_tensor(self._above)
        low, median, high = quantiles[:, :1], quantiles[:, self.median, None], quantiles[:, -1:]
        return torch.cat([low + (low - median) * below, quantiles, high + (high - median) * above], 1)

    def draw(self, knots: Tensor, uniform: Tensor) -> Tensor:
        """Each row's quantiles (N, M) at its `uniform` numbers (N, M)."""
        left, share = _place(uniform, knots.new_tensor(self.levels))
        return torch.lerp(knots.gather(1, left), knots.gather(1, left + 1), share)

    def centre(self, knots: Tensor, logs: bool) -> Tensor:
        """Each row's mean, or for `logs` the log of the mean of its exponential."""
        weights = knots.new_tensor(np.diff(self.levels))
        if not logs:
            return (knots[:, :-1] + knots[:, 1:]) @ weights / 2
        rises = knots.diff().clamp_min(_LEAST_RISE)
        return knots[:, 0] + (((knots[:, :-1] - knots[:, :1]).exp() * rises.expm1() / rises) @ weights).log()


def remap(values: Tensor, source: Tensor, target: Tensor) -> Tensor:
    """The piecewise-linear map that takes the rising `source` to `target`, and is flat beyond both ends."""
    left, share = _place(values, source)
    return torch.lerp(target[left], target[left + 1], share.clamp(0, 1))


def _place(values: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    """The interval of `grid` that each value is in or nearest to, and how far along that interval it lies."""
    left = torch.searchsorted(grid[1:-1], values.detach().contiguous())
    widths = grid.diff()
    return left, (values - grid[left]) * torch.where(widths > 0, 1 / widths, 0.0)[left]
