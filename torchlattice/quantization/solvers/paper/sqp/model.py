"""The stage problem as the paper's (10)-(11) states it for Algorithm 2, with every derivative from autograd.

With x = (g, F), it minimises the distortion f0(x) such that q(x) = 0, r(x) = 0, g >= 0 and F is within the bounds. Here
q_kj = sum_i g_kji - 1, and r_k = sum_i P_ki F_i - m_k is parent k's forward error. psi(x) sums the violations.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.coordinates import Units
from torchlattice.quantization.problem import Problem
from torchlattice.tensors.linalg import identity

_LEAST_SHIFT = 1e-8  # of the largest eigenvalue, so that D is definite even where H has no negative one


class Vector(NamedTuple):
    """A point x, a step s or a gradient."""

    shares: Tensor  # (K, L, n), the part for g
    nodes: Tensor  # (n, d), the part for F

    def plus(self, other: "Vector", times: float = 1.0) -> "Vector":
        return Vector(self.shares.add(other.shares, alpha=times), self.nodes.add(other.nodes, alpha=times))

    def dot(self, other: "Vector") -> float:
        return float(self.shares.flatten() @ other.shares.flatten() + (self.nodes * other.nodes).sum())

    def largest(self) -> float:
        return max(float(part.abs().max()) for part in self)


class Linearised(NamedTuple):
    """r and its derivatives at x. r_k depends on g through row k of the transitions alone."""

    errors: Tensor  # (K, d)
    by_transitions: Tensor  # (K, d, n)
    by_nodes: Tensor  # (K, d, n, d)


class NonlinearProgram:
    """In units of the scale. With equal weights f0 is the paper's plain sum, which is K L times our objective."""

    def __init__(self, problem: Problem) -> None:
        self.units = Units.of(problem)
        samples, self.forwards = self.units.scaled(problem.samples), self.units.scaled(problem.forwards)
        self.lower, self.upper = self.units.scaled(problem.lower), self.units.scaled(problem.upper)
        self.terms = samples.shape[0] * samples.shape[1]
        # |f - F|^2 = (|f|^2, -2 f, 1) . (1, F, |F|^2), so no K x L x n x d tensor is needed.
        lengths = (samples @ self.units.metric * samples).sum(2, keepdim=True)
        features = torch.cat([lengths, -2 * samples @ self.units.metric, torch.ones_like(lengths)], 2)
        self._features = (features * (len(samples) * problem.weights)[:, None, None]).flatten(0, 1)

    def objective(self, x: Vector) -> Tensor:
        """f0(x)."""
        lengths = (x.nodes @ self.units.metric * x.nodes).sum(1, keepdim=True)
        features = torch.cat([torch.ones_like(lengths), x.nodes, lengths], 1)
        return (self._features.T @ x.shares.flatten(0, 1) * features.T).sum()

    def errors(self, x: Vector) -> Tensor:
        """r(x), (K, d)."""
        return _errors(x.shares.mean(1), x.nodes, self.forwards)

    def violation(self, x: Vector) -> float:
        """psi(x). The constraints q(x) = 0 are linear, so every step keeps them."""
        outside = (x.nodes - x.nodes.clamp(self.lower, self.upper)).abs().sum()
        negative = -x.shares.clamp_max(0).sum() if bool(x.shares.min() < 0) else 0.0
        return float(self.errors(x).abs().sum() + outside + negative)

    def derivatives(self, x: Vector) -> tuple[Vector, Callable[[Vector], Vector]]:
        """The gradient of f0, and the product of its Hessian with a vector."""
        with torch.inference_mode(False), torch.enable_grad():
            leaves = Vector(*(part.clone().requires_grad_() for part in x))
            gradient = torch.autograd.grad(self.objective(leaves), leaves, create_graph=True)

        def hessian_times(vector: Vector) -> Vector:
            return Vector(*torch.autograd.grad(gradient, leaves, vector, retain_graph=True))

        return Vector(*(part.detach() for part in gradient)), hessian_times

    def linearised(self, x: Vector) -> Linearised:
        transitions = x.shares.mean(1)
        with transitions.device:
            jacobians = torch.vmap(torch.func.jacrev(_errors, (0, 1)), (0, None, 0))
            return Linearised(
                _errors(transitions, x.nodes, self.forwards), *jacobians(transitions, x.nodes, self.forwards)
            )


def _errors(transitions: Tensor, nodes: Tensor, forwards: Tensor) -> Tensor:
    return transitions @ nodes - forwards


class ShiftedHessian(NamedTuple):
    """D, and a diagonal matrix E for which the eigenvalues of D / E lie between `least` and 1."""

    times: Callable[[Vector], Vector]
    shift: float
    diagonal: Vector  # E: one number for all shares, and (n, 1) for the nodes
    least: float


def shifted_hessian(x: Vector, hessian_times: Callable[[Vector], Vector]) -> ShiftedHessian:
    """The matrix D = H + shift I, for the Hessian H of f0, through Hessian-vector products alone.

    The shift is twice the size of H's most negative eigenvalue, which D then has as its least.

    H does not couple different nodes. For one node it is [[0, B], [B^T, C]], in its K L shares and its d coordinates.
    Apart from zeros, that has the eigenvalues of the small matrix [[0, S], [S, C]], where S^2 = B^T B. Probing all
    nodes at once, 2 d products give every C and B^T B, and so the exact ends of the spectrum.
    """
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
