"""`Solution.stationarity`: how far a feasible point is from stationary, whichever solver found it.

With multipliers y_k for the forwards, the Lagrangian is

    sum_k (1/L) sum_ji g_kji (w_k |f_kj - F_i|^2 - 2 y_k . (F_i - m_k)).

A point is stationary when some y makes g its minimum for these nodes, and F its minimum for these assignments. The
residual is what those two minimisations would gain, as a share of the objective, at the y for which that is least.
The gain is convex in y. It has kinks, so Newton's method runs on ever less smoothed versions of it. The result is the
true gain at the best y met, and so never too small.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.coordinates import Units
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import Problem, objective
from torchlattice.quantization.programs.quadratic import QuadraticProgram, active_set

_BLOCK = 2**18  # entries of the K x L x n costs that are held at once
_ACCURACY = 0.01  # of the result, as a share of it
_ZERO = 1e-11  # a residual that counts as none
_LARGEST = 2.0  # each of the two minimisations can gain the whole objective at most
# An objective is rounding if it is under the first share of the variance, or its root under the second of the sizes.
_ROUNDED_VARIANCE = 1e-13
_ROUNDED_LENGTH = 1e-12
_FIRST_TEMPERATURE = 0.1  # of the objective
_COOLING = 5  # slow enough that each minimum is within Newton's reach of the last
_NEWTON_STEPS = 60  # at one temperature
# Levenberg and Marquardt's damping. It falls after a step that gains a fair share of its promise, and else rises.
_FIRST_DAMPING = 1e-3
_SLIGHT_DAMPING = 1e-8  # this little cannot be what makes a step short
_LEAST_DAMPING = 1e-9
_FAIR_SHARE = 0.1
_RIDGE = 1e-13  # of the Hessian's diagonal, against rounding
_LEAST_MASS = 1e-12  # stands in for the probability of a node that only parents of no weight reach


def stationarity(problem: Problem, nodes: Tensor, plan: TransportPlan) -> float:
    """The relative KKT residual, between 0 and 2."""
    value = float(objective(problem, nodes, plan))
    if value <= _rounding(problem):
        return 0.0  # nothing is lower than no distortion at all
    gain = _Gain(problem, nodes, plan, value)
    duals = torch.zeros_like(problem.forwards)
    best = _LARGEST
    temperature = _FIRST_TEMPERATURE
    damping = _FIRST_DAMPING
    while temperature > _ZERO / 100:
        here = gain.at(duals, temperature)
        overshot = False
        for _ in range(_NEWTON_STEPS):
            best = min(best, here.exact)
            step = gain.newton_step(here, damping)
            expected = -float((here.gradient * step).sum())
            if expected < _ACCURACY / 10 * max(min(best, 10 * temperature), _ZERO):
                # A short step means that this is the minimum, unless it is the damping that made it short.
                if overshot or damping < _SLIGHT_DAMPING:
                    break
                damping /= 100
                continue
            there = gain.at(duals + step, temperature)
            if there.smooth <= here.smooth - _FAIR_SHARE * expected:
                duals, here = duals + step, there
                damping = max(damping / 10, _LEAST_DAMPING)
            else:
                damping *= 30
                overshot = True
        best = min(best, here.exact)
        if best < _ZERO or here.smooth - here.exact + here.slack < _ACCURACY * best:
            break
        temperature /= _COOLING
    return max(best, 0.0)


def _rounding(problem: Problem) -> float:
    """The largest objective that rounding alone can explain."""
    variance = ((problem.samples - problem.forwards[:, None]) @ problem.metric_root).square().sum(2).mean(1)
    length = _ROUNDED_LENGTH * problem.size @ problem.metric_root.abs()
    return float(_ROUNDED_VARIANCE * problem.weights @ variance + length.square().sum())


class _GainValue(NamedTuple):
    exact: float  # the gain
    smooth: float  # the gain with soft assignments
    slack: float  # what the smoothed assignments cost above the best ones
    gradient: Tensor  # (K, d)
    parents: Tensor  # (K, d, d), the curvature from the assignments
    nodes: Tensor  # (n, d, d), the curvature from the nodes, before the transitions are applied


class _Gain:
    """The gain as a function of y, in units that make the objective 1."""

    def __init__(self, problem: Problem, nodes: Tensor, plan: TransportPlan, value: float) -> None:
        units = Units.of(problem)
        units = units._replace(factor=units.factor / value**0.5)
        self.metric = units.metric
        self.weights = problem.weights
        self.transitions = plan.transitions()
        self.offsets = (nodes - problem.forwards[:, None]) * units.factor
        self.clouds = (problem.samples - problem.forwards[:, None]) * units.factor
        self.room = [(bound - nodes) * units.factor for bound in (problem.lower, problem.upper)]
        sums = plan.average(self.clouds)
        self.masses = (self.weights @ self.transitions).clamp_min(_LEAST_MASS)
        self.pull = torch.einsum("k,kiv->iv", self.weights, self.transitions[..., None] * self.offsets - sums)
        self.lengths = (self.offsets @ self.metric * self.offsets).sum(2)
        self.cost = self.weights @ (self.transitions * self.lengths - 2 * (sums @ self.metric * self.offsets).sum(2))

    def at(self, duals: Tensor, temperature: float) -> _GainValue:
        parents, count, _ = self.clouds.shape
        temperature = temperature / parents  # each parent's costs are about 1 / K of the objective
        prices = self.weights[:, None] * self.lengths - 2 * (self.offsets @ duals[..., None])[..., 0]
        least = softer = slack = 0.0
        means, spreads = [], []
        for block in torch.arange(parents, device=duals.device).split(max(1, _BLOCK // (count * prices.shape[1]))):
            offsets = self.offsets[block]
            clouds = self.clouds[block] @ self.metric * self.weights[block, None, None]
            costs = torch.baddbmm(prices[block, None], clouds, offsets.mT, alpha=-2)
            lowest = costs.amin(2, keepdim=True)
            shares = costs.sub_(lowest).div(-temperature).clamp_min_(-60).exp_()
            totals = shares.sum(2, keepdim=True)
            shares /= totals
            least += float(lowest.sum()) / count
            softer += temperature * float(totals.log().sum()) / count
            slack += float(shares.flatten() @ costs.flatten()) / count
            targets = shares @ offsets
            sent = shares.mean(1)
            means.append(targets.mean(1))
            spreads.append((offsets * sent[..., None]).mT @ offsets - targets.mT @ targets / count)

        gains, moves, curvature = self._node_gains(duals)
        # The cost of the point's own assignments does not depend on y, since they hold the forwards.
        exact = float(self.cost.sum() + gains.sum()) - least
        gradient = 2 * (torch.cat(means) + self.transitions @ moves)
        return _GainValue(exact, exact + softer, slack, gradient, 4 / temperature * torch.cat(spreads), curvature)

    def _node_gains(self, duals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Per node: the gain from its best move within the bounds, that move, and the gain's curvature."""
        count, dim = self.pull.shape
        linear = (self.pull @ self.metric - self.transitions.T @ duals) / self.masses[:, None]
        hessian = self.metric.expand(count, -1, -1)
        moves, held = active_set(
            QuadraticProgram(hessian, linear, linear.new_zeros(count, 0, dim), linear[:, :0], *self.room)
        )
        free = (~held).to(linear.dtype)
        pairs = free[..., None] * free[:, None]
        inverse = torch.linalg.inv(hessian * pairs + torch.diag_embed(1 - free)) * pairs
        gains = -self.masses * ((2 * linear + moves @ self.metric) * moves).sum(1)
        return gains, moves, 2 * inverse / self.masses[:, None, None]

    def newton_step(self, value: _GainValue, damping: float) -> Tensor:
        hessian = torch.einsum("ki,iuv,li->kulv", self.transitions, value.nodes, self.transitions)
        hessian = hessian.reshape(value.gradient.numel(), -1) + torch.block_diag(*value.parents)
        ridge = damping * len(self.weights) + _RIDGE * hessian.diagonal().abs()
        return -torch.linalg.solve(hessian + ridge.diag(), value.gradient.flatten()).reshape(value.gradient.shape)
