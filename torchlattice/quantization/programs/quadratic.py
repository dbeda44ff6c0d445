"""Batches of small convex quadratic programs, and a differentiable primal active-set method for them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.tensors.autograd import first_order

_ROUNDING = 1e-13  # of the gradient's size: a bound that is crossed by less is not crossed
_RELEASE = 1e3  # times that: a weaker multiplier does not release its bound, or the method could cycle
_DEPENDENT = 1e-12  # rows that a face leaves this close to dependent count as dependent


class QuadraticProgram(NamedTuple):
    """B programs: minimise x . hessian x / 2 + linear . x  such that  rows x = targets  and  lower <= x <= upper.

    Each `hessian` is positive definite, the `rows` are independent, and x = 0 is feasible or nearly so.
    """

    hessian: Tensor  # (B, N, N)
    linear: Tensor  # (B, N)
    rows: Tensor  # (B, E, N), where E may be 0
    targets: Tensor  # (B, E)
    lower: Tensor  # (B, N), -inf where absent
    upper: Tensor  # (B, N), inf where absent

    def detach(self) -> "QuadraticProgram":
        return QuadraticProgram(*(part.detach() for part in self))


def solve_by_active_set(program: QuadraticProgram) -> Tensor:
    """The minima, (B, N). Gradients flow through the last linear solve, which is exact while the face stays."""
    point, held = active_set(program.detach())
    if not (torch.is_grad_enabled() and any(part.requires_grad for part in program)):
        return point
    at_bounds = torch.where(point <= program.lower, program.lower, program.upper)
    best = on_face(program, torch.where(held, at_bounds, point), held)[0]
    return point + first_order(best)


def active_set(program: QuadraticProgram) -> tuple[Tensor, Tensor]:
    """The minima, and the entries that a bound holds. Every iterate is feasible, and none is worse than the last."""
    lower, upper = program.lower, program.upper
    point = torch.zeros_like(lower).clamp(lower, upper)
    held = torch.zeros_like(point, dtype=torch.bool)
    position = torch.arange(point.shape[1], device=point.device)
    rounding = _ROUNDING * program.linear.abs().amax(1, keepdim=True)
    for _ in range(10 * point.shape[1] + 10):
        best, multipliers = on_face(program, point, held)
        # Only a real crossing blocks: a bound that the held ones imply would make the multipliers ambiguous.
        crossing = (best < lower - rounding) | (best > upper + rounding)
        bound = torch.where(best < point, lower, upper)
        length, first = torch.where(crossing, (bound - point) / (best - point), math.inf).min(1, keepdim=True)
        blocked = length.isfinite()
        hit = blocked & (position == first)
        point = torch.where(hit, bound, torch.lerp(point, best, length.clamp(0, 1)).clamp(lower, upper))

        pull = torch.where(point <= lower, -multipliers, multipliers) * (lower < upper)
        strongest, which = pull.max(1, keepdim=True)
        released = ~blocked & (strongest > _RELEASE * rounding) & (position == which)
        if not bool((hit | released).any()):
            break
        held = (held | hit) & ~released
    return point, held


def on_face(program: QuadraticProgram, point: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """The minimum with the `held` entries of `point` fixed and the other bounds ignored, and the bounds' multipliers.

    A multiplier is positive where the objective would fall if the entry could. Both results are differentiable.
    """
    hessian, linear, rows, targets = program[:4]
    free = (~held).to(point.dtype)
    point = point[..., None]
    factor = torch.linalg.cholesky(hessian * free[..., None] * free[:, None] + torch.diag_embed(1 - free))
    # In the variables factor^T x the Hessian is the identity, and the minimum is a projection.
    gradient = (hessian @ point + linear[..., None]) * free[..., None]
    descent = -torch.linalg.solve_triangular(factor, gradient, upper=False)
    normals = torch.linalg.solve_triangular(factor, (rows * free[:, None]).mT, upper=False)
    inverse = torch.linalg.pinv(normals, rtol=_DEPENDENT)
    correction = inverse.mT @ (targets[..., None] - rows @ point - normals.mT @ descent)
    best = point + torch.linalg.solve_triangular(factor.mT, descent + correction, upper=True) * free[..., None]
    multipliers = hessian @ best + linear[..., None] - rows.mT @ (inverse @ correction)
    return best[..., 0], multipliers[..., 0] * held
