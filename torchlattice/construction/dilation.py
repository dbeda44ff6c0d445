"""The part of a stage's derivative that moves its nodes: they all spread out from their mean, as the samples do.

In several variables the nodes lie near a shell, with few inside it or outside. Probability then has nowhere to flow as
the variance grows, and a vega taken from flows alone is up to twice too large. So the nodes carry the growth of the
stage's total variance, and flows carry the rest. A price spreads in its logarithm, which gives its skew's growth too.
"""

import torch
from torch import Tensor

from torchlattice.construction.tails import Body
from torchlattice.construction.variance import model_covariance
from torchlattice.quantization.coordinates import Frame
from torchlattice.quantization.problem import Problem
from torchlattice.tensors.autograd import first_order
from torchlattice.tensors.linalg import TINY, matrix_power

_LEAST_VARIANCE = 1e-8  # in the frame; keeps the whitening finite where the model does not vary


class Dilation:
    """Calling it gives the moves of points (..., d): zeros, with the derivative of the spreading."""

    def __init__(self, problem: Problem, body: Body, frame: Frame, floor: Tensor, nodes: Tensor, mass: Tensor) -> None:
        """`floor` is each variable's own lower bound. One that has such a bound is taken for a price."""
        self._frame = frame
        self._mean = mass @ nodes
        self._is_price = floor.isfinite() & (self._mean > floor)
        self._floor = torch.where(self._is_price, floor, self._mean - 1)
        heights = self._heights(nodes)
        self._mean_log = mass @ torch.xlogy(heights, heights)  # taking it out leaves the mean where it is

        # A delta must flow in full. So leave out the variance that comes of parents' weights or of a price's level.
        weights = problem.weights.detach()
        level = torch.where(self._is_price, weights @ problem.forwards - self._floor, 1.0)
        samples = body.enter(problem.samples - first_order(level.log()) * (problem.samples - self._floor).detach())
        placed = body.enter(nodes)
        into = Frame.whitening(body.problem.detach(), placed).into
        variance = into.T @ model_covariance(samples, samples.mean(1), weights) @ into
        precision = matrix_power(variance.detach(), -1.0, least=_LEAST_VARIANCE)
        speeds = self._velocities(nodes) @ frame.back * body.slope(nodes)
        effect = 2 * mass @ ((placed - mass @ placed) @ into @ precision * (speeds @ into)).sum(1)
        self._rate = first_order((precision * variance).sum()) / effect.clamp_min(TINY) * (effect > _LEAST_VARIANCE)

    def __call__(self, points: Tensor) -> Tensor:
        return self._rate * (self._velocities(points.detach()) @ self._frame.back)

    def ease(self, nodes: Tensor) -> Tensor:
        """How far any further move may take each node, (n, d): a low price must move in proportion to itself."""
        return torch.where(self._is_price, self._heights(nodes).clamp_max(1), 1.0)

    def _heights(self, points: Tensor) -> Tensor:
        return ((points - self._floor) / (self._mean - self._floor)).clamp_min(0)

    def _velocities(self, points: Tensor) -> Tensor:
        heights = self._heights(points)
        in_logs = (torch.xlogy(heights, heights) - self._mean_log * heights) * (self._mean - self._floor)
        return torch.where(self._is_price, in_logs, points - self._mean) @ self._frame.into
