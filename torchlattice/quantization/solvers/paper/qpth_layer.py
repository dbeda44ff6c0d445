"""The back end `qp="qpth"` of the node step: the one place that calls qpth's batched, differentiable QP layer.

It guards against the traps of qpth 0.0.18, which needs a positive definite Q, an A of full row rank and one inequality
at least; returns infeasible or NaN answers silently; gives no duals; and is not thread-safe.
"""

import threading
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.quantization.programs.quadratic import QuadraticProgram, on_face
from torchlattice.tensors.linalg import identity

_LOCK = threading.Lock()  # qpth keeps a cache in a global, in both passes

# As shares of a program's radius, which bounds the length of its minimum:
_NEAR = 1e-9  # an entry this close to a bound is on it
_AGREEMENT = 1e-6  # between qpth's answer and the exact minimum on the answer's face
_ROW_ROUNDING = 1e-13  # the error allowed in an equality
_LEAST_RADIUS = 1e-3  # of the batch's largest, for a program whose minimum is about zero
# Now and then qpth cycles, or finds no interior. In other units and with eased limits it takes another path.
_ZOOMS_AND_EASINGS = ((1.0, 0.0), (30.0, 1e-11), (0.1, 1e-8))
_QPTH_SETTINGS = {"eps": 1e-14, "verbose": -1, "notImprovedLim": 5, "maxIter": 60}  # silent, and down to rounding


def has_qpth() -> bool:
    return find_spec("qpth") is not None


def require_qpth() -> None:
    if not has_qpth():
        raise InputError(
            "qp='qpth' needs the package qpth, which is not installed. Install torchlattice[qpth] on Python 3.12 or "
            "older, or use qp='torch', which gives the same result."
        )


def solve_by_qpth(program: QuadraticProgram) -> Tensor | None:
    """The minima, (B, N), with qpth's gradients; None if qpth's answer is not the minimum, which it never says."""
    plain = program.detach()
    # qpth's tolerances are absolute, so each program is scaled to have its minimum within the unit ball.
    pull = plain.linear.norm(dim=1) / torch.linalg.eigvalsh(plain.hessian)[:, 0]
    radius = (2 * (pull + plain.targets.norm(dim=1)))[:, None]
    radius = torch.maximum(radius, _LEAST_RADIUS * radius.max()).where(radius.max() > 0, 1.0)
    attempts = (_attempt(program, radius, *settings) for settings in _ZOOMS_AND_EASINGS)
    return next((answer for answer in attempts if answer is not None), None)


def _attempt(program: QuadraticProgram, radius: Tensor, zoom: float, easing: float) -> Tensor | None:
    plain = program.detach()
    try:
        answer = radius / zoom * _Qpth.apply(*_standard_form(program, radius, zoom, easing))
    except torch.linalg.LinAlgError:
        return None
    point = answer.detach()
    if not bool(point.isfinite().all()):
        return None

    # An interior point never reaches a bound, and it has no duals to show. One solve on its face gives both.
    low, high = point - plain.lower < _NEAR * radius, plain.upper - point < _NEAR * radius
    best = on_face(plain, torch.where(low, plain.lower, torch.where(high, plain.upper, point)), low | high)[0]
    best = best.clamp(plain.lower, plain.upper)
    missed = (plain.rows @ best[..., None])[..., 0] - plain.targets
    if bool(((best - point).abs() > _AGREEMENT * radius).any() | (missed.abs() > _ROW_ROUNDING * radius).any()):
        return None
    return best + (answer - point)


def _standard_form(program: QuadraticProgram, radius: Tensor, zoom: float, easing: float) -> tuple[Tensor, ...]:
    """qpth's Q, p, G, h, A and b. All have the batch axis: without it qpth returns the mean gradient for the sum."""
    batch, size = program.linear.shape
    eye = identity(size, radius)
    limits = torch.cat([-program.lower, program.upper], 1) / radius
    # Where the rows leave only one point, a limit that touches it would leave no interior.
    limits = limits + (2 if program.rows.shape[1] == size else easing)
    # It needs finite limits and one inequality at least. A limit outside the unit ball changes nothing.
    needed = (limits < 2).any(0)
    needed[0] = True
    sides = torch.cat([-eye, eye])[needed].expand(batch, -1, -1)
    limits = zoom * limits[:, needed].clamp_max(2)
    unit = radius / zoom
    return program.hessian, program.linear / unit, sides, limits, program.rows, program.targets / unit


class _Qpth(torch.autograd.Function):
    """QPFunction with both passes under the lock, and its work arrays on the inputs' device."""

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        from qpth.qp import QPFunction

        with _LOCK, torch.inference_mode(False), torch.enable_grad(), inputs[0].device:
            ctx.inputs = [part.detach().clone().requires_grad_() for part in inputs]
            ctx.answer = QPFunction(**_QPTH_SETTINGS)(*ctx.inputs)
        return ctx.answer.detach().clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        with _LOCK, gradient.device:
            return torch.autograd.grad(ctx.answer, ctx.inputs, gradient, retain_graph=True, allow_unused=True)
