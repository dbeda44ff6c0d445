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

import torch
from torch import Tensor

from torchlattice.errors import ConvergenceError, InputError
from torchlattice.linalg import identity
from torchlattice.stage.plan import Plan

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
        samples: Tensor,  # (K, L, d), centred
        offsets: Tensor,  # (K, n, d): the nodes, less each parent's forward and shift
        plan: Plan,  # the smoothed assignments; shares under `negligible` are left out
        transitions: Tensor,
        weights: Tensor,
        temperature: float,
        negligible: float,
    ) -> None:
        parents, nodes, dim = offsets.shape
        if nodes * dim > _LARGEST:
            raise InputError(
                f"A temperature or a gradient needs nodes x variables <= {_LARGEST:,}; got {nodes * dim:,}. "
                "Use fewer nodes, or detach the inputs."
            )
        self._weights = weights
        self._mass = weights @ transitions
        self._eye = identity(dim, offsets)
        self._boundaries = offsets.new_zeros(nodes * dim, nodes * dim)  # diag(p) - A
        crossing = offsets.new_zeros(parents * nodes, dim * dim)
        split = (plan.share.amax(2) < 1 - negligible).nonzero()
        for rows in split.split(max(_ENTRIES // (plan.share.shape[2] * dim * dim), 1)):
            parent, sample = rows.unbind(1)
            index, share = plan.index[parent, sample], plan.share[parent, sample]
            share = torch.where(share > negligible, share, 0.0)
            slots = parent[:, None] * nodes + index
            gaps = offsets.flatten(0, 1)[slots] - samples[parent, sample, None]
            self._add(crossing, slots, index, share / share.sum(1, keepdim=True), gaps, weights[parent])
        factor = 2 / (temperature * samples.shape[1])
        self._boundaries *= factor
        crossing = factor * crossing.view(parents, nodes, dim, dim)
        self._response = crossing.sum(1)  # C
        self._coupling = (crossing - transitions[..., None, None] * self._eye).flatten(1, 2)  # B

    def _add(
        self, crossing: Tensor, slots: Tensor, index: Tensor, share: Tensor, gaps: Tensor, weights: Tensor
    ) -> None:
        """Add some split samples' terms to `crossing` and to the boundaries' part of A. `gaps` are their u_ji."""
        count, width, dim = gaps.shape
        nodes = len(self._mass)
        pulls = share[..., None] * gaps
        live = share > 0
        row, column = live.nonzero().unbind(1)
        pull, gap = pulls[row, column], gaps[row, column]
        crossing.index_add_(0, slots[row, column], _outer(pull, gap - pulls.sum(1)[row]))
        blocks = gaps.new_zeros(nodes * nodes, dim * dim)
        own = index[row, column] * (nodes + 1)
        weighted = pull * weights[row, None]
        pairs = int((live.sum(1) ** 2).sum())
        if _DENSE_SPEEDUP * pairs > count * nodes**2:  # most nodes share each sample: one matrix product is faster
            spread = gaps.new_zeros(count, nodes, dim).scatter_(1, index[..., None].expand_as(pulls), pulls).flatten(1)
            self._boundaries -= spread.T * weights @ spread
            blocks.index_add_(0, own, _outer(weighted, gap) / 2)
        else:
            blocks.index_add_(0, own, _outer(weighted, gap - pull) / 2)
            for apart in range(1, width):
                near = (column + apart < width).nonzero()[:, 0]
                near = near[live[row[near], column[near] + apart]]
                first, second = (row[near], column[near]), (row[near], column[near] + apart)
                blocks.index_add_(
                    0, index[first] * nodes + index[second], _outer(weighted[near], pulls[second]), alpha=-1
                )
        half = blocks.view(nodes, nodes, dim, dim).transpose(1, 2).reshape(nodes * dim, -1)
        self._boundaries += half + half.T

    def factorise(self, proximal: float, damping: float, free: Tensor | None) -> None:
        """Eliminate the shifts, with `proximal` added to C, and factorise what is left for the nodes.

        `damping`, a share of each node's mass, grows until that matrix is positive definite. `free` (n, d, d) projects
        on the moves that the bounds leave.
        """
        nodes, dim = len(self._mass), len(self._eye)
        responses, axes = torch.linalg.eigh(self._response)
        root = axes / (responses.clamp_min(0) + proximal).sqrt()[:, None]
        self._compliance = root @ root.mT
        half = (self._coupling @ root * self._weights.sqrt()[:, None, None]).transpose(0, 1).flatten(1)
        matrix = half @ half.T - self._boundaries
        mass = (self._mass + _LEAST_MASS).repeat_interleave(dim)
        matrix.diagonal().add_(mass)
        self._free = None if free is None else torch.block_diag(*free)
        if self._free is not None:
            matrix = self._free @ matrix @ self._free + (identity(nodes * dim, matrix) - self._free) * mass
        for _ in range(_DAMPING_TRIES):
            self._factor, failed = torch.linalg.cholesky_ex(matrix + torch.diag(damping * mass))
            if not bool(failed):
                self.damping = damping
                return
            damping = max(_DAMPING_GROWTH * damping, _FIRST_DAMPING)
        raise ConvergenceError("The solution's second derivatives are not finite. Try a higher temperature.")

    def solve(self, gradient: Tensor) -> Tensor:
        """The Newton step for the nodes, less its sign, when the shifts follow them."""
        flat = gradient.flatten() if self._free is None else self._free @ gradient.flatten()
        return torch.cholesky_solve(flat[:, None], self._factor).view_as(gradient)

    def shifts_after(self, step: Tensor) -> Tensor:
        """How the shifts follow a step of the nodes."""
        return (self._compliance @ (step.flatten() @ self._coupling)[..., None])[..., 0]

    def solve_transposed(self, of_nodes: Tensor, of_shifts: Tensor, refinements: int) -> tuple[Tensor, Tensor]:
        """Solve with the transpose of the whole matrix. Refinements take out the proximal and the damping."""
        nodes, shifts = torch.zeros_like(of_nodes), torch.zeros_like(of_shifts)

        def from_shifts(vector: Tensor) -> Tensor:
            return (self._coupling @ vector[..., None]).sum(0).view_as(nodes)

        def from_nodes(vector: Tensor) -> Tensor:
            return self._weights[:, None] * (vector.flatten() @ self._coupling)

        for _ in range(1 + refinements):
            own = self._mass[:, None] * nodes - (self._boundaries @ nodes.flatten()).view_as(nodes)
            first = of_nodes - own - from_shifts(shifts)
            second = of_shifts - from_nodes(nodes) + (self._response @ shifts[..., None])[..., 0]
            step = self.solve(first + from_shifts((self._compliance @ second[..., None])[..., 0]))
            nodes, shifts = nodes + step, shifts + (self._compliance @ (from_nodes(step) - second)[..., None])[..., 0]
        return nodes, shifts


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, :, None] * right[:, None]).flatten(1)
