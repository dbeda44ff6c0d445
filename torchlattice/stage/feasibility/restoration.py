"""Feasibility restoration: from nodes and transitions that nearly hold the forwards to ones that hold them to rounding.

At an optimum the outer parents' forwards lie on the boundary of the nodes' hull. A linear program for fixed nodes is
then infeasible by rounding, so the correction must move the nodes too. It takes Gauss-Newton steps on both.

A step tilts each row of transitions, to P_ki (1 + t_ki), and moves each node by x_i. Its size is

    sum_k w_k sum_i P_ki t_ki^2  +  sum_i p_i |x_i|^2 / mobility_i,

where p_i is the node's probability. The constraints are the forwards (7) and, if a `Goal` asks for them, the means
over all nodes of further features, such as second moments. With J the constraints' derivative and W the size's matrix,
the least step that has given effects on the constraints is W^-1 J' y, where y solves (J W^-1 J') y = effects.
`LeastChange` solves that system, and `Restoration` iterates.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.linalg import TINY, identity
from torchlattice.stage.coordinates import Frame
from torchlattice.stage.problem import TOLERANCE, Problem

# The iteration. Lengths are in a frame in which the nodes and samples have unit spread.
_FRAME_SAMPLES = 512  # about so many samples in all, and at least the next number of each parent, fix the frame
_FRAME_SAMPLES_EACH = 8
_STEPS = 40  # it converges quadratically when near, so one that needs more is far off
_EXACT = 2e-14  # a forward error that no step can lower, in float64
_PRUNINGS = 4  # restoring can shrink further arcs to negligible ones, which are then cut in turn
_LONGEST_MOVE = 0.5  # of a node in one step; further out, the linearisation means little
_BACKTRACKS = 12
_BACKTRACK_DIVISOR = 2.5
_SUFFICIENT_DECREASE = 0.01  # of the fall in the error that the linearisation promises (Armijo's rule)
_ACTIVE_SET_CHANGES = 5  # holding a node on one bound can push others across theirs
_LINEAR_TILT = 0.2  # a factor on an arc is linear in its tilt down to this, and then bends so as to stay positive
_VANISHED_ARC = 1e-8  # an arc that is being driven out would never quite reach zero, so it is cut here
_OPENED_ARCS = 0.01  # the probability that a parent's newly opened arcs get, together
_GOAL_DAMPING = 1e-6  # lets a goal fall short where the forwards leave no room for it
# A node's mobility is this many times the squared distance to its neighbour. So where nodes crowd, as a skewed price's
# do near zero, they move less. It is at most the variance within a parent, and at least a share of that.
_MOBILITY_PER_SPACING = 10
_LEAST_MOBILITY = 1e-4

# The linear system.
_MOST_FACTORED = 2600  # constraints; past this, conjugate gradients take less memory than a Cholesky factor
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


# From nodes in the frame and their probabilities: features, and how far their means are above where they should be.
Goal = Callable[[Tensor, Tensor], tuple[Features, Tensor]]


def restore(
    problem: Problem, nodes: Tensor, transitions: Tensor, negligible: float = 0.0
) -> tuple[Tensor, Tensor] | None:
    """Feasible nodes and transitions close to these, or None if none were found."""
    return Restoration(problem, nodes, transitions).finish(negligible)


def prune(transitions: Tensor, negligible: float) -> Tensor:
    """Cut the arcs under `negligible`."""
    kept = torch.where(transitions >= negligible, transitions, 0.0)
    return kept / kept.sum(1, keepdim=True)


def nodes_in_use(nodes: Tensor, transitions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct nodes that have an arc, sorted; their transitions; and the number that each had before."""
    used = (transitions > 0).any(0).nonzero()[:, 0]
    distinct, which = nodes[used].unique(dim=0, return_inverse=True)
    numbers = used.new_zeros(len(distinct)).scatter_reduce(0, which, used, "amax")
    merged = transitions.new_zeros(len(transitions), len(distinct)).index_add(1, which, transitions[:, used])
    return distinct, merged, numbers


class _Iterate(NamedTuple):
    nodes: Tensor
    transitions: Tensor
    errors: Tensor  # flat: the forwards', then the goal's
    features: Features | None
    error_norm: float


class Restoration:
    """A point on its way to feasibility. `nodes`, which are in `frame`, and `transitions` are where it stands."""

    def __init__(self, problem: Problem, nodes: Tensor, transitions: Tensor, mobility: float = 1.0) -> None:
        """`mobility` is how readily nodes move, against transitions: at 1 they share the work about evenly."""
        # Without samples, a direction that the nodes do not span would have its tiny errors blown up to full size.
        samples = problem.samples[:, : max(_FRAME_SAMPLES // len(problem.samples), _FRAME_SAMPLES_EACH)]
        samples = samples + (problem.forwards - samples.mean(1))[:, None]
        self.frame = Frame.whitening(problem, torch.cat([nodes, samples.flatten(0, 1)]))
        self.nodes = self.frame.enter(nodes)
        self.transitions = transitions / transitions.sum(1, keepdim=True)
        self._problem = problem
        self._forwards = self.frame.enter(problem.forwards)

        within = problem.weights @ (self.transitions * (self.nodes - self._forwards[:, None]).square().sum(2)).sum(1)
        usual = max(float(within) / max(self.frame.rank, 1), _LEAST_MOBILITY)
        spacing = torch.cdist(self.nodes, self.nodes).fill_diagonal_(torch.inf).amin(1)
        self._mobility = mobility * (_MOBILITY_PER_SPACING * spacing.square()).clamp(_LEAST_MOBILITY * usual, usual)

    def approach(self, goal: Goal, tolerance: float, steps: int) -> None:
        """Move towards the forwards and a further goal at once, as far as that comes easily."""
        point = self._at(self.nodes, self.transitions, goal)
        for _ in range(steps):
            if float(point.errors.abs().max()) < tolerance or (better := self._step(point, goal)) is None:
                break
            point = better
        self.nodes, self.transitions = point.nodes, point.transitions

    def finish(self, negligible: float = 0.0) -> tuple[Tensor, Tensor] | None:
        """Feasible nodes, in the user's units, and transitions; or None. Negligible arcs are cut where they can be."""
        best = None
        for _ in range(_PRUNINGS):
            start = prune(self.transitions, negligible)
            if not (self._converge(start) or (best is None and self._converge(self._with_more_arcs(start)))):
                break
            best = self.frame.leave(self.nodes), self.transitions
            negligible /= 2
            if not bool(((self.transitions > 0) & (self.transitions < negligible)).any()):
                break
        return best

    def least_change(self, features: Features | None, damping: float, ease: Tensor | None = None) -> "LeastChange":
        """The linear step at this point, with the nodes that are on a bound held there.

        `ease` (n, d) scales how far each node may move in each of the user's variables.
        """
        free = self.frame.free_moves(self.frame.touching(self.nodes))
        if ease is not None:
            root = self.frame.back * ease[:, None] @ self.frame.into
            root = root if free is None else root @ free
            free = root.mT @ root
        return LeastChange(self.nodes, self.transitions, self._problem.weights, self._mobility, free, features, damping)

    def _converge(self, transitions: Tensor) -> bool:
        """Step until the forwards hold and the error has stopped halving. On failure the point stays where it was."""
        point: _Iterate | None = self._at(self.nodes, transitions, None)
        found = None
        least = TOLERANCE / 2
        for _ in range(_STEPS):
            if point is None:
                break
            residual = self._problem.residual(self.frame.leave(point.nodes), point.transitions)
            if found is not None and residual > least / 2:
                break
            if residual <= least:
                found, least = point, residual
            if residual < _EXACT or self.frame.rank == 0:
                break
            point = self._step(point, None)
        if found is not None:
            self.nodes, self.transitions = found.nodes, found.transitions
        return found is not None

    def _with_more_arcs(self, transitions: Tensor) -> Tensor:
        """A tilt cannot open an arc. So give each parent small ones to the nodes of two simplices near its forward."""
        count = min(2 * (self.frame.rank + 1), len(self.nodes))
        near = torch.cdist(self._forwards, self.nodes).topk(count, largest=False).indices
        opened = torch.maximum(transitions, torch.zeros_like(transitions).scatter(1, near, _OPENED_ARCS / count))
        return opened / opened.sum(1, keepdim=True)

    def _at(self, nodes: Tensor, transitions: Tensor, goal: Goal | None) -> _Iterate:
        nodes = self.frame.confine(nodes)
        errors = (transitions @ nodes - self._forwards).flatten()
        features = None
        if goal is not None:
            features, excess = goal(nodes, self._problem.weights @ transitions)
            errors = torch.cat([errors, excess])
        return _Iterate(nodes, transitions, errors, features, float(errors.norm()))

    def _step(self, point: _Iterate, goal: Goal | None) -> _Iterate | None:
        """One Gauss-Newton step with backtracking, or None if no step lowers the error."""
        tilts, moves = self._direction(point)
        fraction = min(1.0, _LONGEST_MOVE / max(float(moves.abs().amax()), TINY))
        for _ in range(_BACKTRACKS):
            trial = self._at(point.nodes + fraction * moves, tilted(point.transitions, fraction * tilts), goal)
            if trial.error_norm < (1 - _SUFFICIENT_DECREASE * fraction) * point.error_norm:
                return trial
            fraction /= _BACKTRACK_DIVISOR
        return None

    def _direction(self, point: _Iterate) -> tuple[Tensor, Tensor]:
        """The tilts and moves that cancel the errors. A node is held on its bound only if it would cross it."""
        weights = self._problem.weights
        active = point.nodes.new_zeros(len(point.nodes), len(self.frame.bounds.least), dtype=torch.bool)
        for _ in range(_ACTIVE_SET_CHANGES):
            free = self.frame.free_moves(active)
            system = LeastChange(
                point.nodes, point.transitions, weights, self._mobility, free, point.features, _GOAL_DAMPING
            )
            tilts, moves = system.change(system.solve(-point.errors))
            crossing = self.frame.blocking(point.nodes, moves) & ~active
            if not bool(crossing.any()):
                break
            active = active | crossing
        return tilts, moves


def tilted(transitions: Tensor, tilts: Tensor) -> Tensor:
    """P (1 + t), which makes the step exact, until a probability nears zero: a hyperbola of equal slope takes over."""
    factors = 1 + tilts
    factors = torch.where(factors > _LINEAR_TILT, factors, _LINEAR_TILT**2 / (2 * _LINEAR_TILT - factors))
    rows = transitions * factors
    rows = torch.where((factors < _LINEAR_TILT) & (rows < _VANISHED_ARC), 0.0, rows)
    return rows / rows.sum(1, keepdim=True)


class LeastChange:
    """The linear system of one step: `change(solve(effects))` is the least step that has those effects."""

    def __init__(
        self,
        nodes: Tensor,  # (n, r)
        transitions: Tensor,
        weights: Tensor,
        mobility: Tensor,  # (n,)
        free: Tensor | None,  # (n, r, r): the covariance of each node's moves; a projector where bounds hold it
        features: Features | None,
        damping: float,  # lets the features fall short
    ) -> None:
        count, rank = nodes.shape
        self._transitions = transitions
        self._weights = weights
        self._free = free
        self._damping = damping
        self._features = features or Features(nodes.new_zeros(count, 0), nodes.new_zeros(count, rank, 0))
        self._offsets = nodes - (transitions @ nodes)[:, None]
        self._mass = weights @ transitions
        # The diagonal of W for a parent's tilts, and that of its inverse for a node's move.
        self._tilt_cost = weights + _WEIGHT_FLOOR / len(weights)
        self._compliance = mobility / (self._tilt_cost @ transitions + _MASS_FLOOR / count)

    def solve(self, effects: Tensor) -> Tensor:
        """The multipliers y for `effects`: K r on the expected successors, then q on the features' means."""
        if len(effects) > _MOST_FACTORED:
            return self._conjugate_gradients(effects)
        return torch.cholesky_solve(effects[:, None], self._factor)[:, 0]

    def change(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """W^-1 J' y: the tilts (K, n) and the moves (n, r)."""
        parents, _, rank = self._offsets.shape
        of_forwards = multipliers[: parents * rank].view(parents, rank)
        of_features = multipliers[parents * rank :]
        tilts = (self._offsets @ of_forwards[..., None])[..., 0]
        moves = self._transitions.T @ of_forwards
        if len(of_features):
            score = self._features.values @ of_features
            tilts = tilts + self._weights[:, None] * (score - (self._transitions @ score)[:, None])
            moves = moves + self._mass[:, None] * (self._features.slopes @ of_features)
        if self._free is not None:
            moves = (self._free @ moves[..., None])[..., 0]
        return tilts / self._tilt_cost[:, None], self._compliance[:, None] * moves

    @cached_property
    def _parent_blocks(self) -> Tensor:
        """The tilts' part of J W^-1 J' for the forwards. It couples no two parents: (K, r, r)."""
        return (self._offsets * (self._transitions / self._tilt_cost[:, None])[..., None]).mT @ self._offsets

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
        parents, _, rank = self._offsets.shape
        eye = identity(rank, self._offsets)
        moving = self._transitions * self._compliance
        gram = (moving @ self._transitions.T)[:, None, :, None] * eye[:, None]
        if self._free is not None:
            held = (self._free - eye).flatten(1).any(1)
            lost = moving[:, held, None, None] * (self._free[held] - eye)
            gram += torch.einsum("kiab,li->kalb", lost, self._transitions[:, held])
        gram.diagonal(dim1=0, dim2=2).add_(self._parent_blocks.permute(1, 2, 0))
        gram = gram.reshape(parents * rank, -1)
        if self._features.values.shape[1]:
            across, within = self._feature_columns
            gram = torch.cat([torch.cat([gram, across], 1), torch.cat([across.T, within], 1)])
        ridge = _RIDGE * (gram.diagonal().abs() + self._compliance.min())
        for _ in range(_RIDGE_TRIES):
            gram.diagonal().add_(ridge)
            factor, failed = torch.linalg.cholesky_ex(gram)
            if not bool(failed):
                break
            ridge = _RIDGE_GROWTH * ridge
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
