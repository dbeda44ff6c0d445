"""The linear step of the restoration: the least change of nodes and transitions that has given effects.

A step tilts each row of transitions, to P_ki (1 + t_ki), and moves each node by x_i. Its size is

    sum_k w_k sum_i P_ki t_ki^2  +  sum_i p_i |x_i|^2 / mobility_i,

where p_i is the node's probability. The constraints are the forwards (7) and, if a `Goal` asks for them, the means
over all nodes of further features, such as second moments. With J the constraints' derivative and W the size's matrix,
the least step that has given effects on the constraints is W^-1 J' y, where y solves (J W^-1 J') y = effects.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.linalg import identity, weighted

_LINEAR_TILT = 0.2  # a factor on an arc is linear in its tilt down to this, and then bends so as to stay positive
_VANISHED_ARC = 1e-8  # an arc that is being driven out would never quite reach zero, so it is cut here
MOST_FACTORED = 2600  # constraints; past this, conjugate gradients take less memory than a Cholesky factor
_WEIGHT_FLOOR = 0.1  # of an equal share, added to each weight, or a rare parent would be tilted out of all shape
_MASS_FLOOR = 1e-4  # the same for a node, which would otherwise move for free
_RIDGE = 1e-13  # of the diagonal: the constraints are dependent whenever there are more parents than nodes
_RIDGE_GROWTH = 100
_RIDGE_TRIES = 6
_EMPTY_FEATURE = 1e-30  # on the diagonal, for a feature that nothing affects
_CG_ITERATIONS = 500
_CG_REDUCTION = 1e-14  # of the squared residual: seven digits a step, so that two steps reach rounding


class Features(NamedTuple):
    """q functions of a node's position."""

    values: Tensor  # (n, q)
    slopes: Tensor  # (n, r, q)


def tilted(transitions: Tensor, tilts: Tensor) -> Tensor:
    """P (1 + t), which makes the step exact, until a probability nears zero: a hyperbola of equal slope takes over."""
    factors = 1 + tilts
    factors = torch.where(factors > _LINEAR_TILT, factors, _LINEAR_TILT**2 / (2 * _LINEAR_TILT - factors))
    rows = transitions * factors
    rows = torch.where((factors < _LINEAR_TILT) & (rows < _VANISHED_ARC), 0.0, rows)
    return rows / rows.sum(-1, keepdim=True)


class LeastChange:
    """The linear system of one step: `change(solve(effects))` is the least step that has those effects.

    It may hold a batch, if there are no features and at most `MOST_FACTORED` constraints.
    """

    def __init__(
        self,
        nodes: Tensor,  # (..., n, r)
        transitions: Tensor,
        weights: Tensor,
        mobility: Tensor,  # (..., n)
        free: Tensor | None,  # (..., n, r, r): the covariance of each node's moves; a projector where bounds hold it
        features: Features | None,
        damping: float,  # lets the features fall short
    ) -> None:
        count, rank = nodes.shape[-2:]
        self._transitions = transitions
        self._weights = weights
        self._free = free
        self._damping = damping
        self._features = features or Features(nodes.new_zeros(count, 0), nodes.new_zeros(count, rank, 0))
        self._offsets = nodes[..., None, :, :] - (transitions @ nodes)[..., None, :]
        self._mass = weighted(weights, transitions)
        # The diagonal of W for a parent's tilts, and that of its inverse for a node's move.
        self._tilt_cost = weights + _WEIGHT_FLOOR / weights.shape[-1]
        self._compliance = mobility / (weighted(self._tilt_cost, transitions) + _MASS_FLOOR / count)

    def solve(self, effects: Tensor) -> Tensor:
        """The multipliers y for `effects`: K r on the expected successors, then q on the features' means."""
        if effects.shape[-1] > MOST_FACTORED:
            return self._conjugate_gradients(effects)
        return torch.cholesky_solve(effects[..., None], self._factor)[..., 0]

    def change(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """W^-1 J' y: the tilts (..., K, n) and the moves (..., n, r)."""
        parents, _, rank = self._offsets.shape[-3:]
        of_forwards = multipliers[..., : parents * rank].unflatten(-1, (parents, rank))
        of_features = multipliers[..., parents * rank :]
        tilts = (self._offsets @ of_forwards[..., None])[..., 0]
        moves = self._transitions.mT @ of_forwards
        if of_features.numel():
            score = self._features.values @ of_features
            tilts = tilts + self._weights[:, None] * (score - (self._transitions @ score)[:, None])
            moves = moves + self._mass[:, None] * (self._features.slopes @ of_features)
        if self._free is not None:
            moves = (self._free @ moves[..., None])[..., 0]
        return tilts / self._tilt_cost[..., None], self._compliance[..., None] * moves

    @cached_property
    def _parent_blocks(self) -> Tensor:
        """The tilts' part of J W^-1 J' for the forwards. It couples no two parents: (..., K, r, r)."""
        return (self._offsets * (self._transitions / self._tilt_cost[..., None])[..., None]).mT @ self._offsets

    @cached_property
    def _feature_columns(self) -> tuple[Tensor, Tensor]:
        """The features' columns of J W^-1 J': against the forwards (K r, q), and against each other (q, q)."""
        values, slopes = self._features
        weights, transitions = self._weights, self._transitions
        tilting = transitions * (weights / self._tilt_cost)[:, None]
        moved = (self._compliance * self._mass)[:, None, None] * (slopes if self._free is None else self._free @ slopes)
        across = (self._offsets * tilting[..., None]).mT @ values
        across = across + (transitions @ moved.flatten(1)).view_as(across)
        means = transitions @ values
        within = values.T * (weights @ tilting) @ values - means.T * (weights**2 / self._tilt_cost) @ means
        within = within + (self._mass[:, None, None] * slopes).flatten(0, 1).T @ moved.flatten(0, 1)
        return across.flatten(0, 1), within + torch.diag(self._damping * within.diagonal() + _EMPTY_FEATURE)

    @cached_property
    def _factor(self) -> Tensor:
        """The Cholesky factor of J W^-1 J'."""
        eye = identity(self._offsets.shape[-1], self._offsets)
        moving = self._transitions * self._compliance[..., None, :]
        gram = (moving @ self._transitions.mT)[..., None, :, None] * eye[:, None]
        if self._free is not None:
            held = (self._free - eye).flatten(-2).any(-1).view(-1, moving.shape[-1]).any(0).nonzero()[:, 0]
            lost = moving[..., held, None, None] * (self._free[..., None, held, :, :] - eye)
            gram += torch.einsum("...kiab,...li->...kalb", lost, self._transitions[..., held])
        gram.diagonal(dim1=-4, dim2=-2).add_(self._parent_blocks.movedim(-3, -1))
        gram = gram.flatten(-4, -3).flatten(-2)
        if self._features.values.shape[1]:
            across, within = self._feature_columns
            gram = torch.cat([torch.cat([gram, across], 1), torch.cat([across.T, within], 1)])
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        ridge = _RIDGE * (diagonal.abs() + self._compliance.amin(-1, keepdim=True))
        for _ in range(_RIDGE_TRIES):
            diagonal.add_(ridge)
            factor, failed = torch.linalg.cholesky_ex(gram)
            if not bool(failed.any()):
                break
            ridge = _RIDGE_GROWTH * ridge * (failed > 0)[..., None]
        return factor

    def _conjugate_gradients(self, effects: Tensor) -> Tensor:
        """Solve without forming the matrix, preconditioned by each parent's own block."""
        parents, _, rank = self._offsets.shape
        split = parents * rank
        moving = (self._transitions.square() @ self._compliance)[:, None, None] * identity(rank, effects)
        inverse = torch.linalg.inv(self._parent_blocks + moving)
        diagonal = self._feature_columns[1].diagonal()

        def precondition(vector: Tensor) -> Tensor:
            of_forwards = inverse @ vector[:split].view(parents, rank, 1)
            return torch.cat([of_forwards.flatten(), vector[split:] / diagonal])

        def product(vector: Tensor) -> Tensor:
            tilts, moves = self.change(vector)
            flows = self._transitions * tilts
            on_forwards = (flows[:, None] @ self._offsets)[:, 0] + self._transitions @ moves
            on_features = self._weights @ flows @ self._features.values + self._damping * diagonal * vector[split:]
            on_features += (self._mass[:, None] * moves).flatten() @ self._features.slopes.flatten(0, 1)
            return torch.cat([on_forwards.flatten(), on_features])

        solution = torch.zeros_like(effects)
        residual = effects
        direction = precondition(effects)
        first = size = float(residual @ direction)
        for _ in range(_CG_ITERATIONS):
            image = product(direction)
            curvature = float(direction @ image)
            if size <= _CG_REDUCTION * first or curvature <= 0:
                break
            solution = solution + size / curvature * direction
            residual = residual - size / curvature * image
            guess = precondition(residual)
            size, last = float(residual @ guess), size
            direction = guess + size / last * direction
        return solution
