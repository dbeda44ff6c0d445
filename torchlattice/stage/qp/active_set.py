"""The back end `qp="torch"`: a batched primal active-set method."""

import math

import torch
from torch import Tensor

from torchlattice.stage.qp.program import Program, on_face

_ROUNDING = 1e-13  # as a share of the gradient's size


def solve_by_active_set(program: Program) -> Tensor:
    """The minima, (B, N). Gradients flow through the last linear solve, which is exact while the face stays."""
    point, held = active_set(program.detach())
    if not (torch.is_grad_enabled() and any(part.requires_grad for part in program)):
        return point
    at_bounds = torch.where(point <= program.lower, program.lower, program.upper)
    best = on_face(program, torch.where(held, at_bounds, point), held)[0]
    return point + (best - best.detach())


def active_set(program: Program) -> tuple[Tensor, Tensor]:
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
        released = ~blocked & (strongest > 1e3 * rounding) & (position == which)
        if not bool((hit | released).any()):
            break
        held = (held | hit) & ~released
    return point, held
