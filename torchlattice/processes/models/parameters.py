"""Checking the parameters that a user gives to a model: vectors, the length of a step, and correlations.

The results are tensors that keep their gradients.
"""

from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.tensors.inputs import as_tensor, per_variable, require_finite

ROUNDING = 1e-7  # a correlation matrix computed in float32 is this far from exact

ASYMMETRY = 100 * ROUNDING  # a matrix further than this from symmetry or a unit diagonal is a mistake, not rounding


def finite_vector(value: Any, name: str, dim: int, device: torch.device, *, least: float = -torch.inf) -> Tensor:
    """Return one finite number per variable, none below `least`."""
    vector = per_variable(value, name, dim, device)
    require_finite(vector, name, ["variable"])
    if bool((vector < least).any()):
        raise InputError(f"{name} must be at least {least:g}; got {vector.tolist()}.")
    return vector


def step_length(dt: Any, device: torch.device) -> Tensor:
    years = as_tensor(dt, "dt", device)
    if years.numel() != 1 or not 0 < years.item() < torch.inf:
        raise InputError(f"dt must be one positive number, the length of a step in years; got {dt!r}.")
    return years.reshape(())


def correlation_matrix(value: Any, dim: int, device: torch.device) -> Tensor:
    """Return a valid correlation matrix, singular or not; the identity for None."""
    if value is None:
        return torch.eye(dim, dtype=torch.float64, device=device)
    matrix = as_tensor(value, "correlation", device)
    if matrix.shape != (dim, dim):
        raise InputError(f"correlation must have shape ({dim}, {dim}); got {tuple(matrix.shape)}.")
    require_finite(matrix, "correlation", ["row", "column"])
    plain = matrix.detach()
    if max((plain - plain.T).abs().max().item(), (plain.diagonal() - 1).abs().max().item()) > ASYMMETRY:
        raise InputError("correlation must be symmetric, with ones on its diagonal. Is it a covariance?")
    least = torch.linalg.eigvalsh(plain)[0].item()
    if least < -ROUNDING * dim:
        raise InputError(
            f"No variables can have these correlations together: the matrix has the eigenvalue {least:.3g}. "
            "Give a positive semi-definite matrix."
        )
    return (matrix + matrix.T) / 2


def triangular_root(correlation: Tensor) -> Tensor:
    """Return R with R R' = `correlation`: Cholesky's factor, with a zero column for each dependent variable.

    A root from eigenvectors would have no gradient at the identity, and torch's Cholesky refuses a singular matrix.
    """
    columns = []
    rest = correlation
    for index in range(len(correlation)):
        pivot = rest[index, index]
        column = rest[:, index] / pivot.clamp_min(ROUNDING).sqrt() * (pivot > ROUNDING)
        columns.append(column)
        rest = rest - torch.outer(column, column)
    root = torch.stack(columns, dim=1).tril()
    return root / root.norm(dim=1, keepdim=True)
