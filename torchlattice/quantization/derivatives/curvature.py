"""Second derivatives of the smoothed stage problem, for Newton's method and for gradients.

The unknowns are the nodes F and the shifts s, in a frame with the problem's metric, at a temperature tau.
With u_ji = F_i - (f_j + s) and shares g = softmax(-|u|^2 / tau), half the first derivatives are

    in F_i:  sum_k w_k mean_j g_ji u_ji              in s_k, over w_k:  m_k - sum_i P_ki F_i

and their own derivatives are [[A, w B], [B', -C]], where, with v_j the vector of all g_ji u_ji and a bar for the
mean under g,

    A    = diag(p) - (2 / tau) sum_k w_k mean_j (diag(g_ji u_ji u_ji') - v_j v_j')
    B_ki = -P_ki I + (2 / tau) mean_j g_ji u_ji (u_ji - bar u_j)'
    C_k  = (2 / tau) sum_i mean_j g_ji u_ji (u_ji - bar u_j)'.

The terms in 2 / tau are the movement of the cell boundaries. The shifts are eliminated, parent by parent.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchlattice.errors import ConvergenceError, InputError
from torchlattice.quantization.plan import TransportPlan
from torchlattice.tensors.linalg import identity, weighted
from torchlattice.tensors.sums import group_sums

_ENTRIES = 2**22  # held at once
_LARGEST = 12_000  # node coordinates: a matrix of 1.2 GB
_DENSE_SPEEDUP = 20  # how many entries a matrix product handles in the time that one scattered sum takes
_LEAST_MASS = 1e-14  # keeps the matrix definite at a node that no sample reaches
_FIRST_DAMPING = 1e-6  # of a node's mass
_DAMPING_GROWTH = 3
_DAMPING_TRIES = 40  # by then the damping dwarfs any finite matrix


class Curvature:
    """The matrix [[A, w B], [B', -C]] at one point. Call `factorise` before any of the solves."""

    def __init__(
        self,
        samples: Tensor,  # (..., K, L, d), centred
        offsets: Tensor,  # (..., K, n, d): the nodes, less each parent's forward and shift
        plan: TransportPlan,  # the smoothed assignments; shares under `negligible` may be left out
        transitions: Tensor,
        weights: Tensor,
        temperature: Tensor,
        negligible: float,
    ) -> None:
        nodes, dim = offsets.shape[-2:]
        if nodes * dim > _LARGEST:
            raise InputError(
                f"A temperature or a gradient needs nodes x variables <= {_LARGEST:,}; got {nodes * dim:,}. "
                "Use fewer nodes, or detach the inputs."
            )
        self._weights = weights
        self._mass = weighted(weights, transitions)
        self._eye = identity(dim, offsets)
        if plan.is_dense or samples.ndim > 3 or _is_widely_shared(plan, negligible):
            parts = _dense_terms(samples, offsets, plan, weights)
        else:
            parts = _sparse_terms(samples, offsets, plan, weights, negligible)
        boundaries, crossing = next(parts)
        for more in parts:
            boundaries += more[0]
            crossing += more[1]
        factor = (2 / (temperature * samples.shape[-2]))[..., None, None]
        self._boundaries = boundaries.mul_(factor)  # diag(p) - A
        crossing = factor[..., None, None] * crossing
        self._response = crossing.sum(-3)  # C
        self._coupling = (crossing - transitions[..., None, None] * self._eye).flatten(-3, -2)  # B

    def factorise(self, proximal: float, damping: Tensor, free: Tensor | None) -> None:
        """Eliminate the shifts, with `proximal` added to C, and factorise what is left for the nodes.

        `damping`, a share of each node's mass, grows until that matrix is positive definite. `free` (..., n, d, d)
        projects on the moves that the bounds leave.
        """
        responses, axes = torch.linalg.eigh(self._response)
        root = axes / (responses.clamp_min(0) + proximal).sqrt()[..., None, :]
        self._compliance = root @ root.mT
        half = (self._coupling @ root * self._weights.sqrt()[..., None, None]).transpose(-3, -2).flatten(-2)
        matrix = half @ half.mT - self._boundaries
        mass = (self._mass + _LEAST_MASS).repeat_interleave(len(self._eye), -1)
        matrix.diagonal(dim1=-2, dim2=-1).add_(mass)
        self._free = None if free is None else _block_diagonal(free)
        if self._free is not None:
            held = identity(mass.shape[-1], matrix) - self._free
            matrix = self._free @ matrix @ self._free + held * mass[..., None, :]
        for _ in range(_DAMPING_TRIES):
            self._factor, failed = torch.linalg.cholesky_ex(matrix + torch.diag_embed(damping[..., None] * mass))
            if not bool(failed.any()):
                self.damping = damping
                return
            damping = torch.where(failed > 0, (_DAMPING_GROWTH * damping).clamp_min(_FIRST_DAMPING), damping)
        raise ConvergenceError("The solution's second derivatives are not finite. Try a higher temperature.")

    def solve(self, gradient: Tensor) -> Tensor:
        """The Newton step for the nodes, less its sign, when the shifts follow them."""
        column = _flat(gradient)[..., None]
        column = column if self._free is None else self._free @ column
        return torch.cholesky_solve(column, self._factor).reshape(gradient.shape)

    def shifts_after(self, step: Tensor) -> Tensor:
        """How the shifts follow a step of the nodes."""
        return _applied(self._compliance, self._across(step))

    def solve_transposed(self, of_nodes: Tensor, of_shifts: Tensor, refinements: int) -> tuple[Tensor, Tensor]:
        """Solve with the transpose of the whole matrix. Refinements take out the proximal and the damping."""
        nodes, shifts = torch.zeros_like(of_nodes), torch.zeros_like(of_shifts)

        def from_shifts(vector: Tensor) -> Tensor:
            return _applied(self._coupling, vector).sum(-2).view_as(nodes)

        def from_nodes(vector: Tensor) -> Tensor:
            return self._weights[..., None] * self._across(vector)

        for _ in range(1 + refinements):
            own = self._mass[..., None] * nodes - _applied(self._boundaries, _flat(nodes)).view_as(nodes)
            first = of_nodes - own - from_shifts(shifts)
            second = of_shifts - from_nodes(nodes) + _applied(self._response, shifts)
            step = self.solve(first + from_shifts(_applied(self._compliance, second)))
            nodes, shifts = nodes + step, shifts + _applied(self._compliance, from_nodes(step) - second)
        return nodes, shifts

    def _across(self, step: Tensor) -> Tensor:
        """B' times a step of the nodes, (..., K, d)."""
        return (_flat(step)[..., None, None, :] @ self._coupling)[..., 0, :]


def _is_widely_shared(plan: TransportPlan, negligible: float) -> bool:
    """Whether so many nodes share each sample that matrix products over all nodes are the faster way."""
    return _DENSE_SPEEDUP * float((plan.share > negligible).sum(-1).double().square().mean()) > plan.nodes**2


def _dense_terms(
    samples: Tensor, offsets: Tensor, plan: TransportPlan, weights: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """For runs of the samples, the sums in 2 / tau: of -A, (..., n d, n d), and of B, (..., K, n, d, d)."""
    run = max(_ENTRIES // offsets.numel(), 1)
    for points, index, share in zip(*(part.split(run, -2) for part in (samples, plan.index, plan.share)), strict=True):
        shares = replace(plan, index=index, share=share).dense().mT
        gaps = offsets[..., None] - points.mT.contiguous()[..., None, :, :]  # u, (..., K, n, d, run)
        pulls = shares[..., None, :] * gaps
        own, flat = pulls @ gaps.mT, pulls.flatten(-3, -2)
        crossing = own - (flat @ pulls.sum(-3).mT).view_as(own)
        spread = (flat * weights.sqrt()[..., None, None]).transpose(-3, -2).flatten(-2)
        yield _block_diagonal(weighted(weights, own)) - spread @ spread.mT, crossing


def _sparse_terms(
    samples: Tensor, offsets: Tensor, plan: TransportPlan, weights: Tensor, negligible: float
) -> Iterator[tuple[Tensor, Tensor]]:
    """The same for one problem, from the samples that are split, and from the few nodes that share each.

    With `_dense_terms` in its place, a gradient takes twice as long at 50 nodes, and three times at 150.
    """
    parents, nodes, dim = offsets.shape
    width = plan.share.shape[2]
    split = (plan.share.amax(2) < 1 - negligible).nonzero()
    for rows in split.split(max(_ENTRIES // (width * dim * dim), 1)):
        parent, sample = rows.unbind(1)
        index, share = plan.index[parent, sample], plan.share[parent, sample]
        share = torch.where(share > negligible, share, 0.0)
        slots = parent[:, None] * nodes + index
        gaps = offsets.flatten(0, 1)[slots] - samples[parent, sample, None]
        pulls = (share / share.sum(1, keepdim=True))[..., None] * gaps
        live = share > 0
        row, column = live.nonzero().unbind(1)
        pull, gap = pulls[row, column], gaps[row, column]
        crossing = group_sums(_outer(pull, gap - pulls.sum(1)[row]), slots[row, column], parents * nodes)
        pulling = pull * weights[parent[row], None]
        blocks = group_sums(_outer(pulling, gap - pull) / 2, index[row, column] * (nodes + 1), nodes * nodes)
        for apart in range(1, width):
            near = (column + apart < width).nonzero()[:, 0]
            near = near[live[row[near], column[near] + apart]]
            first, second = (row[near], column[near]), (row[near], column[near] + apart)
            blocks -= group_sums(
                _outer(pulling[near], pulls[second]), index[first] * nodes + index[second], len(blocks)
            )
        half = blocks.view(nodes, nodes, dim, dim).transpose(1, 2).reshape(nodes * dim, -1)
        yield half + half.T, crossing.view(parents, nodes, dim, dim)


def _flat(step: Tensor) -> Tensor:
    return step.reshape(*step.shape[:-2], -1)  # `jacobian(vectorize=True)` cannot follow `flatten`


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, :, None] * right[:, None]).flatten(1)


def _applied(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def _block_diagonal(blocks: Tensor) -> Tensor:
    """From (..., n, d, d) to (..., n d, n d)."""
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)
