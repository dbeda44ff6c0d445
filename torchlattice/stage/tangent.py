"""The least change of nodes and transitions that has given first-order effects on the constraints.

A change tilts each row, P_ki (1 + t_ki), and moves each node by x_i. Its size is

    sum_k w_k sum_i P_ki t_ki^2  +  sum_i p_i |x_i|^2 / mobility_i.

The constraints are each parent's expected successor, and the means over all nodes of any further features. With J
their derivative and W the size's matrix, the change is W^-1 J' y, where y solves (J W^-1 J') y = effects.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.stage.frame import identity

_DENSE = 2600  # constraints; past this, conjugate gradients take less memory than a factor
_RIDGE = 1e-13


class Features(NamedTuple):
    values: Tensor  # (n, q)
    slopes: Tensor  # (n, r, q)


class Tangent:
    def __init__(
        self,
        nodes: Tensor,
        transitions: Tensor,
        weights: Tensor,
        mobility: Tensor,
        free: Tensor | None = None,
        features: Features | None = None,
        damping: float = 0.0,
    ) -> None:
        """`free` (n, r, r) projects on the moves that the bounds leave; `damping` lets the features fall short."""
        count, rank = nodes.shape
        self._transitions, self._weights, self._free, self._damping = transitions, weights, free, damping
        self._features = features or Features(nodes.new_zeros(count, 0), nodes.new_zeros(count, rank, 0))
        self._offsets = nodes - (transitions @ nodes)[:, None]
        self._prices = weights + 0.1 / len(weights)  # or a rare parent would be tilted out of all shape
        self._mass = weights @ transitions
        self._ease = mobility / (self._prices @ transitions + 1e-4 / count)

    def change(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The tilts (K, n) and the moves (n, r) for these multipliers."""
        parents, _, rank = self._offsets.shape
        own, shared = multipliers[: parents * rank].view(parents, rank), multipliers[parents * rank :]
        tilts, moves = (self._offsets @ own[..., None])[..., 0], self._transitions.T @ own
        if len(shared):
            score = self._features.values @ shared
            tilts = tilts + self._weights[:, None] * (score - (self._transitions @ score)[:, None])
            moves = moves + self._mass[:, None] * (self._features.slopes @ shared)
        if self._free is not None:
            moves = (self._free @ moves[..., None])[..., 0]
        return tilts / self._prices[:, None], self._ease[:, None] * moves

    def solve(self, effects: Tensor) -> Tensor:
        """The multipliers for `effects`: K r on the expected successors, then q on the features' means."""
        if len(effects) > _DENSE:
            return self._iterate(effects)
        return torch.cholesky_solve(effects[:, None], self._factor)[:, 0]

    @cached_property
    def _own(self) -> Tensor:
        """The tilts' part of each parent's own block, (K, r, r)."""
        return (self._offsets * (self._transitions / self._prices[:, None])[..., None]).mT @ self._offsets

    @cached_property
    def _shared(self) -> tuple[Tensor, Tensor]:
        """The features' columns: against the parents (K r, q), and against each other (q, q)."""
        values, slopes = self._features
        tilting = self._transitions * (self._weights / self._prices)[:, None]
        moved = (self._ease * self._mass)[:, None, None] * (slopes if self._free is None else self._free @ slopes)
        across = (self._offsets * tilting[..., None]).mT @ values
        across = across + (self._transitions @ moved.flatten(1)).view_as(across)
        means = self._transitions @ values
        within = values.T * (self._weights @ tilting) @ values - means.T * (self._weights**2 / self._prices) @ means
        within = within + (self._mass[:, None, None] * slopes).flatten(0, 1).T @ moved.flatten(0, 1)
        return across.flatten(0, 1), within + torch.diag(self._damping * within.diagonal() + 1e-30)

    @cached_property
    def _factor(self) -> Tensor:
        parents, _, rank = self._offsets.shape
        eye, eased = identity(rank, self._offsets), self._transitions * self._ease
        gram = (eased @ self._transitions.T)[:, None, :, None] * eye[:, None]
        if self._free is not None:
            held = (self._free - eye).flatten(1).any(1)
            lost = eased[:, held, None, None] * (self._free[held] - eye)
            gram += torch.einsum("kiab,li->kalb", lost, self._transitions[:, held])
        gram.diagonal(dim1=0, dim2=2).add_(self._own.permute(1, 2, 0))
        gram = gram.reshape(parents * rank, -1)
        if self._features.values.shape[1]:
            across, within = self._shared
            gram = torch.cat([torch.cat([gram, across], 1), torch.cat([across.T, within], 1)])
        ridge = _RIDGE * (gram.diagonal().abs() + self._ease.min())
        for _ in range(6):
            gram.diagonal().add_(ridge)
            factor, failed = torch.linalg.cholesky_ex(gram)
            if not bool(failed):
                break
            ridge = 100 * ridge
        return factor

    def _iterate(self, effects: Tensor) -> Tensor:
        """Conjugate gradients, preconditioned by each parent's own block."""
        parents, _, rank = self._offsets.shape
        moving = (self._transitions.square() @ self._ease)[:, None, None] * identity(rank, effects)
        inverse, diagonal = torch.linalg.inv(self._own + moving), self._shared[1].diagonal()

        def precondition(vector: Tensor) -> Tensor:
            own = inverse @ vector[: parents * rank].view(parents, rank, 1)
            return torch.cat([own.flatten(), vector[parents * rank :] / diagonal])

        def product(vector: Tensor) -> Tensor:
            tilts, moves = self.change(vector)
            flows = self._transitions * tilts
            own = (flows[:, None] @ self._offsets)[:, 0] + self._transitions @ moves
            shared = self._weights @ flows @ self._features.values + self._damping * diagonal * vector[parents * rank :]
            shared += (self._mass[:, None] * moves).flatten() @ self._features.slopes.flatten(0, 1)
            return torch.cat([own.flatten(), shared])

        solution, residual, direction = torch.zeros_like(effects), effects, precondition(effects)
        first = size = float(residual @ direction)
        for _ in range(500):
            image = product(direction)
            curvature = float(direction @ image)
            if size <= 1e-14 * first or curvature <= 0:
                break
            solution, residual = solution + size / curvature * direction, residual - size / curvature * image
            guess = precondition(residual)
            size, last = float(residual @ guess), size
            direction = guess + size / last * direction
        return solution
