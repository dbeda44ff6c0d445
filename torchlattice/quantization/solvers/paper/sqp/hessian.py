"""The matrix D = H + shift I, for the Hessian H of f0, through Hessian-vector products alone.

H does not couple different nodes. For one node it is [[0, B], [B^T, C]], in its K L shares and its d coordinates.
Apart from zeros, that has the eigenvalues of the small matrix [[0, S], [S, C]], where S^2 = B^T B. Probing all nodes at
once, 2 d products give every C and B^T B, and so the exact ends of the spectrum.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.solvers.paper.sqp.model import Vector
from torchlattice.tensors.linalg import identity

_LEAST_SHIFT = 1e-8  # of the largest eigenvalue, so that D is definite even where H has no negative one


class ShiftedHessian(NamedTuple):
    """D, and a diagonal matrix E for which the eigenvalues of D / E lie between `least` and 1."""

    times: Callable[[Vector], Vector]
    shift: float
    diagonal: Vector  # E: one number for all shares, and (n, 1) for the nodes
    least: float


def shifted_hessian(x: Vector, hessian_times: Callable[[Vector], Vector]) -> ShiftedHessian:
    """The shift is twice the size of H's most negative eigenvalue, which D then has as its least."""
    count, dim = x.nodes.shape
    eye = identity(dim, x.nodes)
    no_shares, no_nodes = torch.zeros_like(x.shares), torch.zeros_like(x.nodes)
    direct, crossed = x.nodes.new_zeros(2, count, dim, dim)
    for variable in range(dim):
        column = hessian_times(Vector(no_shares, no_nodes + eye[variable]))
        direct[:, variable] = column.nodes
        crossed[:, variable] = hessian_times(Vector(column.shares, no_nodes)).nodes
    values, vectors = torch.linalg.eigh(crossed)
    root = vectors * values.clamp_min(0).sqrt()[:, None] @ vectors.mT
    small = torch.cat([torch.cat([torch.zeros_like(root), root], 2), torch.cat([root, direct], 2)], 1)
    spectrum = torch.linalg.eigvalsh(small)
    shift = max(-2 * float(spectrum.min()), _LEAST_SHIFT * float(spectrum.max()))

    shifted = small + shift * torch.block_diag(eye, eye)
    diagonal = shifted.diagonal(dim1=1, dim2=2)
    least, most = _ends(shifted / (diagonal[..., None] * diagonal[:, None]).sqrt())
    bound = Vector(x.nodes.new_tensor(most * shift), most * diagonal[:, -1:])
    return ShiftedHessian(lambda vector: hessian_times(vector).plus(vector, shift), shift, bound, least / most)


def _ends(matrices: Tensor) -> tuple[float, float]:
    values = torch.linalg.eigvalsh(matrices)
    return float(values.min()), float(values.max())
