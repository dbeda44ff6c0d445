"""The quadratic program that both back ends solve."""

from typing import NamedTuple

import torch
from torch import Tensor


class Program(NamedTuple):
    """B programs: minimise x . hessian x / 2 + linear . x  such that  rows x = targets  and  lower <= x <= upper.

    Each `hessian` is positive definite, the `rows` are independent, and x = 0 is feasible or nearly so.
    """

    hessian: Tensor  # (B, N, N)
    linear: Tensor  # (B, N)
    rows: Tensor  # (B, E, N), where E may be 0
    targets: Tensor  # (B, E)
    lower: Tensor  # (B, N), -inf where absent
    upper: Tensor  # (B, N), inf where absent

    def detach(self) -> "Program":
        return Program(*(part.detach() for part in self))


def on_face(program: Program, point: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """The minimum with the `held` entries of `point` fixed and the other bounds ignored, and the bounds' multipliers.

    A multiplier is positive where the objective would fall if the entry could. Both results are differentiable.
    """
    hessian, linear, rows, targets = program[:4]
    free, point = (~held).to(point.dtype), point[..., None]
    factor = torch.linalg.cholesky(hessian * free[..., None] * free[:, None] + torch.diag_embed(1 - free))
    # In the variables factor^T x the Hessian is the identity, and the minimum is a projection.
    gradient = (hessian @ point + linear[..., None]) * free[..., None]
    descent = -torch.linalg.solve_triangular(factor, gradient, upper=False)
    normals = torch.linalg.solve_triangular(factor, (rows * free[:, None]).mT, upper=False)
    inverse = torch.linalg.pinv(normals, rtol=1e-12)
    correction = inverse.mT @ (targets[..., None] - rows @ point - normals.mT @ descent)
    best = point + torch.linalg.solve_triangular(factor.mT, descent + correction, upper=True) * free[..., None]
    multipliers = hessian @ best + linear[..., None] - rows.mT @ (inverse @ correction)
    return best[..., 0], multipliers[..., 0] * held
