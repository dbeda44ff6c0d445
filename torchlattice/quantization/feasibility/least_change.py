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

from torchlattice.runtime.threads import torch_on_one_thread
from torchlattice.runtime.torch_internals import is_transformed
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.linalg import identity

_LINEAR_TILT = 0.2  # a factor on an arc is linear in its tilt down to this, and then bends so as to stay positive
_VANISHED_ARC = 1e-8  # an arc that is being driven out would never quite reach zero, so it is cut here
MOST_FACTORED = 2600  # constraints; past this, conjugate gradients take less memory than a Cholesky factor
_QUICKLY_FACTORED = 600  # past this a CPU tries them first, for about as long as the factor would take
_FEW_CG_ITERATIONS = 60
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


def indicators_of(numbers: Tensor, nodes: Tensor) -> Tensor:
    """Values (n, q) of the features whose means are the probabilities of the nodes that have these numbers."""
    return (torch.arange(len(nodes), device=nodes.device)[:, None] == numbers).to(nodes.dtype)


def tilted(transitions: Arcs, tilts: Tensor) -> Arcs:
    """P (1 + t), which makes the step exact, until a probability nears zero: a hyperbola of equal slope takes over."""
    factors = 1 + tilts
    factors = torch.where(factors > _LINEAR_TILT, factors, _LINEAR_TILT**2 / (2 * _LINEAR_TILT - factors))
    rows = transitions.chances * factors
    return transitions.with_chances(
        torch.where((factors < _LINEAR_TILT) & (rows < _VANISHED_ARC), 0.0, rows)
    ).normalised()


class LeastChange:
    """The linear system of one step: `change(solve(effects))` is the least step that has those effects.

    It may hold a batch, if there are no features and at most `MOST_FACTORED` constraints.
    """

    def __init__(
        self,
        nodes: Tensor,  # (..., n, r)
        transitions: Arcs,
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
        self._nodes, self._expected = nodes, transitions @ nodes
        self._mass = transitions.reached(weights)
        # The diagonal of W for a parent's tilts, and that of its inverse for a node's move.
        self._tilt_cost = weights + _WEIGHT_FLOOR / weights.shape[-1]
        self._compliance = mobility / (transitions.reached(self._tilt_cost) + _MASS_FLOOR / count)

    def solve(self, effects: Tensor) -> Tensor:
        """The multipliers y for `effects`: K r on the expected successors, then q on the features' means."""
        if effects.shape[-1] > MOST_FACTORED:
            return self._conjugate_gradients(effects, _CG_ITERATIONS)[0]
        if effects.shape[-1] > _QUICKLY_FACTORED and effects.ndim == 1 and effects.is_cpu and not is_transformed():
            solution, converged = self._conjugate_gradients(effects, _FEW_CG_ITERATIONS)
            if converged:
                return solution
        return torch.cholesky_solve(effects[..., None], self._factor)[..., 0]

    def change(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """W^-1 J' y: the tilts, one for each arc, and the moves (..., n, r)."""
        arcs = self._transitions
        parents, rank = self._expected.shape[-2:]
        of_forwards = multipliers[..., : parents * rank].unflatten(-1, (parents, rank))
        of_features = multipliers[..., parents * rank :]
        tilts = arcs.dots(of_forwards, self._nodes) - (of_forwards * self._expected).sum(-1, keepdim=True)
        moves = arcs.sent(of_forwards)
        if of_features.numel():
            score = self._features.values @ of_features[:, None]
            tilts = tilts + self._weights[:, None] * (arcs.seen(score)[..., 0] - arcs @ score)
            moves = moves + self._mass[:, None] * (self._features.slopes @ of_features)
        return tilts / self._tilt_cost[..., None], self._moved(moves)

    def _moved(self, forces: Tensor) -> Tensor:
        if self._free is not None:
            forces = (self._free @ forces[..., None])[..., 0]
        return self._compliance[..., None] * forces

    @cached_property
    def _parent_blocks(self) -> Tensor:
        """The tilts' part of J W^-1 J' for the forwards. It couples no two parents: (..., K, r, r)."""
        return self._transitions.covariances(self._nodes) / self._tilt_cost[..., None, None]

    @cached_property
    def _feature_columns(self) -> tuple[Tensor, Tensor]:
        """The features' columns of J W^-1 J': against the forwards (K r, q), and against each other (q, q)."""
        values, slopes = self._features
        weights, arcs = self._weights, self._transitions
        tilting = weights / self._tilt_cost
        moved = (self._compliance * self._mass)[:, None, None] * (slopes if self._free is None else self._free @ slopes)
        means = arcs @ values
        across = (arcs @ (self._nodes[..., None] * values[:, None]).flatten(1)).unflatten(1, moved.shape[1:])
        across = tilting[:, None, None] * (across - self._expected[..., None] * means[:, None])
        across = across + (arcs @ moved.flatten(1)).view_as(across)
        within = values.T * arcs.reached(weights * tilting) @ values - means.T * (weights * tilting) @ means
        within = within + (self._mass[:, None, None] * slopes).flatten(0, 1).T @ moved.flatten(0, 1)
        return across.flatten(0, 1), within + torch.diag(self._damping * within.diagonal() + _EMPTY_FEATURE)

    @cached_property
    def _factor(self) -> Tensor:
        """The Cholesky factor of J W^-1 J'."""
        eye, transitions = identity(self._nodes.shape[-1], self._nodes), self._transitions.dense()
        moving = transitions * self._compliance[..., None, :]
        gram = (moving @ transitions.mT)[..., None, :, None] * eye[:, None]
        if self._free is not None:
            held = (self._free - eye).flatten(-2).any(-1).view(-1, moving.shape[-1]).any(0).nonzero()[:, 0]
            lost = moving[..., held, None, None] * (self._free[..., None, held, :, :] - eye)
            gram += torch.einsum("...kiab,...li->...kalb", lost, transitions[..., held])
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

    @torch_on_one_thread()
    def _conjugate_gradients(self, effects: Tensor, iterations: int) -> tuple[Tensor, bool]:
        """Solve without forming the matrix, preconditioned by each parent's own block. Say whether that converged."""
        arcs, (parents, rank) = self._transitions, self._expected.shape
        split = parents * rank
        moving = (arcs.with_chances(arcs.chances.square()) @ self._compliance)[:, None, None] * identity(rank, effects)
        inverse = torch.linalg.inv(self._parent_blocks + moving)
        across, within = self._feature_columns

        def precondition(vector: Tensor) -> Tensor:
            of_forwards = inverse @ vector[:split].view(parents, rank, 1)
            return torch.cat([of_forwards.flatten(), vector[split:] / within.diagonal()])

        def product(vector: Tensor) -> Tensor:
            of_forwards = vector[:split].view(parents, rank)
            effect = (self._parent_blocks @ of_forwards[..., None])[..., 0] + arcs @ self._moved(arcs.sent(of_forwards))
            return torch.cat(
                [effect.flatten() + across @ vector[split:], vector[:split] @ across + within @ vector[split:]]
            )

        solution = torch.zeros_like(effects)
        residual = effects
        direction = precondition(effects)
        first = size = float(residual @ direction)
        for _ in range(iterations):
            image = product(direction)
            curvature = float(direction @ image)
            if size <= _CG_REDUCTION * first or curvature <= 0:
                break
            solution = solution + size / curvature * direction
            residual = residual - size / curvature * image
            guess = precondition(residual)
            size, last = float(residual @ guess), size
            direction = guess + size / last * direction
        return solution, size <= _CG_REDUCTION * first
