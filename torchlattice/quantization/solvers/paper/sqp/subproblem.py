"""The paper's quadratic subproblem (12)-(18):

    minimise  f0' . s + s . D s / 2   such that  q' s = 0,  r + r' s = 0,  g + s_g >= 0,  lower <= F + s_F <= upper.

For a diagonal D and given multipliers y of r, s_g is a projection on simplices and s_F one on a box. So only the K d
multipliers are sought, by Newton's method on the dual. Any other D is met by a sequence of such diagonal problems.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.solvers.paper.sqp.model import NonlinearProgram, ShiftedHessian, Vector

_LEAST_SPREAD = 1e-3  # of the widest variable's, as the unit of a nearly constant one
_PROJECTED_STEPS = 500  # for a D that is not diagonal
_STEP_ACCURACY = 0.1  # times the root of `accuracy`: the change at which those steps end, as a share of the first
_STIFFENING = 4  # the factor between successive D on the way down from a stiff one
_ROUGH_ACCURACY = 1e-4  # on that way
_NEWTON_STEPS = 60
_FIRST_DAMPING = 1e-3  # of the dual's typical curvature
_LEAST_DAMPING = 1e-12
_RIDGE = 1e-13  # of the Hessian's diagonal, against rounding
_LEVEL_ROUNDING = 1e-15  # a projection's level that rises by less has stopped


class SubproblemStep(NamedTuple):
    direction: Vector  # s
    forward_duals: Tensor  # y_r, (K, d)
    row_duals: Tensor  # y_q, (K, L)
    solved: bool  # false if the linearised constraints could not be met


class _Trial(NamedTuple):
    step: SubproblemStep
    value: float  # of the dual
    errors: Tensor  # r + r' s, which is the dual's gradient
    blocks: Tensor  # (K, d, d), the dual's curvature from the shares
    free: Tensor  # (n, d), the coordinates that no bound holds


class Subproblem:
    def __init__(self, model: NonlinearProgram, x: Vector, accuracy: float) -> None:
        """`accuracy` is the error allowed in r + r' s, as a share of the nodes' spread."""
        self.x = x
        self.constraints = model.linearised(x)
        self.room = model.lower - x.nodes, model.upper - x.nodes
        spread = torch.maximum(x.nodes.std(0, correction=0), self.constraints.errors.abs().amax(0))
        self.spread = spread.clamp_min(_LEAST_SPREAD * spread.max()).where(spread.max() > 0, 1.0)
        self.accuracy = accuracy

    def solve(self, gradient: Vector, hessian: ShiftedHessian | None, duals: Tensor) -> SubproblemStep:
        """The step for D = `hessian`, or for the identity if that is None. `duals` is a guess at y_r."""
        if hessian is None:
            one = gradient.nodes.new_ones(())
            return self._diagonal(gradient, Vector(one, one), duals)

        # Projected gradients in the metric of D's diagonal bound, with Nesterov's momentum.
        times, _, diagonal, least = hessian
        momentum = (1 - least**0.5) / (1 + least**0.5)
        step = self._diagonal(gradient, diagonal, duals)
        ahead = step.direction
        first = _length(step.direction, diagonal)
        for _ in range(_PROJECTED_STEPS):
            if not step.solved:
                break
            linear = gradient.plus(times(ahead))
            linear = Vector(
                *(part.addcmul_(*pair, value=-1) for part, *pair in zip(linear, diagonal, ahead, strict=True))
            )
            last, step = step, self._diagonal(linear, diagonal, step.forward_duals)
            if _length(step.direction.plus(ahead, -1), diagonal) <= self.accuracy**0.5 * _STEP_ACCURACY * first:
                break
            ahead = step.direction.plus(step.direction.plus(last.direction, -1), momentum)
        return step

    def _diagonal(self, linear: Vector, diagonal: Vector, duals: Tensor) -> SubproblemStep:
        """The step for a diagonal D."""
        step = self._newton(linear, diagonal, duals, self.accuracy)
        if step.solved:
            return step
        # Costs far above D make this nearly a linear program, whose dual is all kinks. So approach it from a larger D.
        largest = float(linear.shares.abs().max() / diagonal.shares)
        for power in range(math.ceil(math.log(max(largest, _STIFFENING), _STIFFENING)), 0, -1):
            stiffer = Vector(diagonal.shares * float(_STIFFENING) ** power, diagonal.nodes)
            duals = self._newton(linear, stiffer, duals, max(self.accuracy, _ROUGH_ACCURACY)).forward_duals
        return self._newton(linear, diagonal, duals, self.accuracy)

    def _newton(self, linear: Vector, diagonal: Vector, duals: Tensor, accuracy: float) -> SubproblemStep:
        """Levenberg and Marquardt's method, since the dual is flat wherever no sample is split."""
        target = torch.addcdiv(self.x.shares, linear.shares, diagonal.shares, value=-1)
        by_nodes = self.constraints.by_nodes.flatten(0, 1).flatten(1)
        typical = (self.spread.square() / (target.shape[1] * diagonal.shares)).repeat(len(duals))
        here = self._trial(target, linear, diagonal, duals)
        damping = _FIRST_DAMPING
        for _ in range(_NEWTON_STEPS):
            size = float((here.errors / self.spread).abs().max())
            if size <= accuracy:
                return here.step
            hessian = by_nodes * (here.free / diagonal.nodes).flatten() @ by_nodes.T + torch.block_diag(*here.blocks)
            ridge = damping * typical + _RIDGE * hessian.diagonal()
            move = torch.linalg.solve(hessian + ridge.diag(), here.errors.flatten()).reshape(duals.shape)
            there = self._trial(target, linear, diagonal, here.step.forward_duals + move)
            # Near the top, rounding hides the rise of the value but not the fall of the gradient.
            rises = there.value > here.value or float((there.errors * move).sum()) >= 0
            if rises or float((there.errors / self.spread).abs().max()) < size / 4:
                here = there
                damping = max(damping / 4, _LEAST_DAMPING)
            else:
                damping *= 8
        return here.step._replace(solved=False)

    def _trial(self, target: Tensor, linear: Vector, diagonal: Vector, duals: Tensor) -> _Trial:
        """The Lagrangian's minimum for these multipliers."""
        errors, by_transitions, by_nodes = self.constraints
        count = target.shape[1]
        weight = float(diagonal.shares)
        prices = duals[:, None] @ by_transitions / (count * weight)
        projected, levels = project_on_simplices(target - prices)
        shares, support = projected - self.x.shares, projected.sign_()
        sums = support @ by_transitions.mT
        within = (sums / support.sum(2, keepdim=True)).mT @ sums
        blocks = (by_transitions * support.sum(1, keepdim=True) @ by_transitions.mT - within) / (count**2 * weight)

        wanted = -(linear.nodes + torch.einsum("kv,kviu->iu", duals, by_nodes)) / diagonal.nodes
        direction = Vector(shares, wanted.clamp(*self.room))
        errors = errors + (by_transitions @ shares.mean(1)[..., None])[..., 0]
        errors = errors + torch.einsum("kviu,iu->kv", by_nodes, direction.nodes)
        value = linear.dot(direction) + _length(direction, diagonal) ** 2 / 2 + float((duals * errors).sum())
        step = SubproblemStep(direction, duals, weight * levels[..., 0], True)
        return _Trial(step, value, errors, blocks, direction.nodes == wanted)


def project_on_simplices(values: Tensor) -> tuple[Tensor, Tensor]:
    """(values - level)+ and the level that makes it sum to 1 along the last axis. `values` is overwritten."""
    # Newton's method from below ends after a few exact steps, and is faster than a sort.
    level = values.amax(-1, keepdim=True) - 1
    values.sub_(level).clamp_min_(0)
    ones = values.new_ones(values.shape[-1], 1)
    for _ in range(values.shape[-1] + 1):
        rise = (values @ ones - 1) / (values.sign() @ ones)
        if float(rise.max()) < _LEVEL_ROUNDING:
            break
        level += rise.clamp_min_(0)
        values.sub_(rise).clamp_min_(0)
    return values, level


def _length(vector: Vector, diagonal: Vector) -> float:
    shares = vector.shares.flatten()
    return float(diagonal.shares * (shares @ shares) + (diagonal.nodes * vector.nodes.square()).sum()) ** 0.5
