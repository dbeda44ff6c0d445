"""The augmented Lagrangian of one round, as a function of the nodes: its value, gradient and rough Hessian.

Lengths are in the search's frame, where a cell's radius is about 1 in each direction.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.coordinates import Bounds
from torchlattice.quantization.solvers.lagrangian.kernels.base import InnerSolution, Kernel, Terms
from torchlattice.tensors.linalg import identity

_MOST_COUPLED = 128  # node coordinates; up to here the preconditioner is one dense matrix
_MASS_FLOOR = 1e-4  # of the least weight; keeps the preconditioner finite at a node that nothing reaches
_CHARGED_REACH = 0.2  # of the usual longest step, since a charged node's gradient grows as it moves inwards


class SearchPoint(NamedTuple):
    nodes: Tensor  # (..., n, r)
    inner: InnerSolution
    value: Tensor
    gradient: Tensor  # half of it
    excess: Tensor  # (..., n, b): how far past each bound, counting the bound's multiplier


class Preconditioner(NamedTuple):
    """A rough guess at the second derivatives near a point."""

    blocks: Tensor  # the diagonal blocks of the inverse Hessian
    reach: Tensor  # (..., n, 1): each node's longest step

    def limited(self, direction: Tensor) -> Tensor:
        return direction * (self.reach / torch.linalg.vector_norm(direction, dim=-1, keepdim=True)).clamp_max_(1)


class Penalty(NamedTuple):
    """The terms for the bounds."""

    bounds: Bounds
    stiffness: Tensor  # (..., n, 1)
    offsets: Tensor  # (..., n, b): the multipliers, as distances


@dataclass
class Lagrangian:
    kernel: Kernel
    terms: Terms
    penalty: Penalty
    tolerance: float  # on a gain in value
    charges: Tensor  # (n,)
    ample_mass: float | None  # a node that has so much needs no charge; None if no node has had one

    def at(self, nodes: Tensor, guess: Tensor, hasty: bool) -> SearchPoint:
        """The function at these nodes, with the shifts found from a `guess`."""
        inner = self.kernel.solve(nodes, self.charges, guess, self.terms, hasty)
        value, gradient = inner.value, inner.gradient
        (normals, least, most), stiffness, excess = self.penalty
        if least.numel():
            heights = nodes @ normals + excess
            excess = heights - heights.clamp(least, most)
            forces = stiffness * excess
            value = value + (forces * excess).sum((-2, -1))
            gradient = gradient + forces @ normals.mT
        return SearchPoint(nodes, inner, value, gradient, excess)

    def needless_charges(self, point: SearchPoint) -> Tensor:
        """The charged nodes that have ample mass. Such a one would run inwards, and swallow the other cells."""
        assert self.ample_mass is not None
        return (self.charges < 0) & (point.inner.mass > self.ample_mass)

    def preconditioner(self, point: SearchPoint) -> Preconditioner:
        """The descent's rough Hessian.

        A node's curvature is its mass, as in Lloyd's method, plus the stiffness with which its parents and bounds hold
        it. A parent whose expected successor hardly responds to its shift is on the hull, and holds its nodes stiffly.
        """
        inner, weights = point.inner, self.kernel.clouds.weights
        *batch, count, rank = point.nodes.shape
        eye = identity(rank, point.nodes)
        rest = eye - inner.response
        yielding = torch.addcmul(inner.response, self.terms.proximal[..., None, None], eye)
        stiffness = (rest @ torch.linalg.solve_ex(yielding, rest).result).flatten(-2)
        mass = inner.mass.add(weights.amin(-1, keepdim=True), alpha=_MASS_FLOOR)
        blocks = mass[..., None, None] * eye
        if point.excess.numel():
            normals = self.penalty.bounds.normals[..., None, :, :]
            blocks += normals * (self.penalty.stiffness * (point.excess != 0))[..., None, :] @ normals.mT
        arcs, stiffness = inner.transitions, weights[..., None] * stiffness
        if count * rank <= _MOST_COUPLED and rank > 1:  # one block, so that the nodes can turn together
            columns = arcs.dense().mT
            pairs = (columns[..., None, :] * columns[..., None, :, :]).flatten(-3, -2)
            coupling = (pairs @ stiffness).view(*batch, count, count, rank, rank)
            coupling.diagonal(dim1=-4, dim2=-3).add_(blocks.movedim(-3, -1))
            blocks = coupling.transpose(-3, -2).reshape(*batch, 1, count * rank, -1)
        else:
            blocks += arcs.with_chances(arcs.chances.square()).sent(stiffness).view_as(blocks)
        reach = 1 + (inner.cost / mass).clamp_min(0).sqrt()  # about the radius of its own cell
        if self.ample_mass is not None:
            reach = torch.where(self.charges < 0, _CHARGED_REACH * reach, reach)
        return Preconditioner(torch.linalg.inv_ex(blocks).inverse, reach[..., None])
