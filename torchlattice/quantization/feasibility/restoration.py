"""Feasibility restoration: from nodes and transitions that nearly hold the forwards to ones that hold them to rounding.

At an optimum the outer parents' forwards lie on the boundary of the nodes' hull. A linear program for fixed nodes is
then infeasible by rounding, so the correction must move the nodes too. It takes Gauss-Newton steps on both.
`least_change.py` has the step, and `Restoration` iterates.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.batches import chosen
from torchlattice.quantization.coordinates import Frame
from torchlattice.quantization.feasibility.least_change import Features, LeastChange, tilted
from torchlattice.quantization.problem import TOLERANCE, Problem, residuals
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.linalg import on_host, weighted
from torchlattice.tensors.neighbours.search import several_nearest, squared_spacing

# Lengths are in a frame in which the nodes and samples have unit spread.
_FRAME_SAMPLES = 512  # about so many samples in all, and at least the next number of each parent, fix the frame
_FRAME_SAMPLES_EACH = 8
_STEPS = 40  # it converges quadratically when near, so one that needs more is far off
_STEPS_TOGETHER = 8  # a problem of a batch that needs more, or any backtracking, is left to be solved alone
_EXACT = 2e-14  # a forward error that no step can lower, in float64
_PRUNINGS = 4  # restoring can shrink further arcs to negligible ones, which are then cut in turn
_LONGEST_MOVE = 0.5  # of a node in one step; further out, the linearisation means little
_BACKTRACKS = 12
_BACKTRACK_DIVISOR = 2.5
_SUFFICIENT_DECREASE = 0.01  # of the fall in the error that the linearisation promises (Armijo's rule)
_ACTIVE_SET_CHANGES = 5  # holding a node on one bound can push others across theirs
_OPENED_ARCS = 0.01  # the probability that a parent's newly opened arcs get, together
_GOAL_DAMPING = 1e-6  # lets a goal fall short where the forwards leave no room for it
# A node's mobility is this many times the squared distance to its neighbour. So where nodes crowd, as a skewed price's
# do near zero, they move less. It is at most the variance within a parent, and at least a share of that.
_MOBILITY_PER_SPACING = 10
_LEAST_MOBILITY = 1e-4


# From nodes in the frame and their probabilities: features, and how far their means are above where they should be.
Goal = Callable[[Tensor, Tensor], tuple[Features, Tensor]]


def restore(
    problem: Problem, nodes: Tensor, transitions: Tensor, negligible: float = 0.0
) -> tuple[Tensor, Tensor] | None:
    """Feasible nodes and transitions close to these, or None if none were found."""
    found = Restoration(problem, nodes, Arcs.of(transitions)).finish(negligible)
    return found and (found[0], found[1].dense())


def restore_together(batch: Problem, nodes: Tensor, transitions: Tensor, negligible: float) -> tuple[Tensor, Tensor]:
    """`restore` for a batch, by whole steps. The caller must test which problems have become feasible."""
    frame = _frame(batch, nodes)
    nodes, forwards = frame.enter(nodes), frame.enter(batch.forwards)
    arcs = Arcs.of(transitions)
    mobility = _mobility(nodes, arcs, forwards, batch.weights)
    for step in range(_STEPS_TOGETHER):
        if step == 1:  # the first step can shrink further arcs to negligible ones
            arcs = arcs.pruned(negligible / 2)
        inexact = residuals(batch, frame.leave(nodes), arcs) > _EXACT
        if not bool(inexact.any()):
            break
        free = frame.free_moves(frame.touching(nodes))
        system = LeastChange(nodes, arcs, batch.weights, mobility, free, None, 0.0)
        tilts, moves = system.change(system.solve((forwards - arcs @ nodes).flatten(1)))
        sound = inexact & (moves.abs().amax((1, 2)) < _LONGEST_MOVE)
        nodes, arcs = chosen(sound, (nodes + moves, tilted(arcs, tilts)), (nodes, arcs))
        nodes = frame.confine(nodes)
    return frame.leave(nodes), arcs.dense()


def nodes_in_use(nodes: Tensor, transitions: Arcs) -> tuple[Tensor, Arcs, Tensor]:
    """The distinct nodes that have an arc, sorted; their transitions; and the number that each had before."""
    used = transitions.in_use().nonzero()[:, 0]
    distinct, which = nodes[used].unique(dim=0, return_inverse=True)
    numbers = used.new_zeros(len(distinct)).scatter_reduce(0, which, used, "amax")
    return distinct, transitions.merged(used.new_zeros(len(nodes)).index_copy(0, used, which), len(distinct)), numbers


def _frame(problem: Problem, nodes: Tensor) -> Frame:
    """Without samples, a direction that the nodes do not span would have its tiny errors blown up to full size."""
    samples = problem.samples[..., : max(_FRAME_SAMPLES // problem.weights.shape[-1], _FRAME_SAMPLES_EACH), :]
    samples = samples + (problem.forwards - samples.mean(-2))[..., None, :]
    return Frame.whitening(problem, torch.cat([nodes, samples.flatten(-3, -2)], -2))


def _mobility(nodes: Tensor, transitions: Arcs, forwards: Tensor, weights: Tensor) -> Tensor:
    lengths = (transitions @ nodes.square().sum(-1, keepdim=True))[..., 0]
    within = weighted(weights, lengths + (forwards * (forwards - 2 * (transitions @ nodes))).sum(-1))[..., None]
    usual = (within / max(nodes.shape[-1], 1)).clamp_min(_LEAST_MOBILITY)
    return (_MOBILITY_PER_SPACING * squared_spacing(nodes)).clamp(_LEAST_MOBILITY * usual, usual)


class _RestorationIterate(NamedTuple):
    nodes: Tensor
    transitions: Arcs
    errors: Tensor  # flat: the forwards', then the goal's
    features: Features | None
    error_norm: float
    worst: float  # with a goal, the largest error; without, the problem's residual
    on_a_bound: bool  # whether any node is


class Restoration:
    """A point on its way to feasibility. `nodes`, which are in `frame`, and `transitions` are where it stands."""

    def __init__(self, problem: Problem, nodes: Tensor, transitions: Arcs, mobility: float = 1.0) -> None:
        """`mobility` is how readily nodes move, against transitions: at 1 they share the work about evenly."""
        self.frame = _frame(problem, nodes)
        self.nodes = self.frame.enter(nodes)
        self.transitions = transitions.normalised()
        self._problem = problem
        self._forwards = self.frame.enter(problem.forwards)
        self._mobility = mobility * _mobility(self.nodes, self.transitions, self._forwards, problem.weights)

    def approach(self, goal: Goal, tolerance: float, steps: int) -> None:
        """Move towards the forwards and a further goal at once, as far as that comes easily."""
        point = self._at(self.nodes, self.transitions, goal)
        for _ in range(steps):
            if point.worst < tolerance or (better := self._step(point, goal)) is None:
                break
            point = better
        self.nodes, self.transitions = point.nodes, point.transitions

    def finish(self, negligible: float = 0.0) -> tuple[Tensor, Arcs] | None:
        """Feasible nodes, in the user's units, and transitions; or None. Negligible arcs are cut where they can be."""
        best = None
        for _ in range(_PRUNINGS):
            start = self.transitions.pruned(negligible)
            if not (self._converge(start) or (best is None and self._converge(self._with_more_arcs(start)))):
                break
            best = self.frame.leave(self.nodes), self.transitions
            negligible /= 2
            if not bool(((self.transitions.chances > 0) & (self.transitions.chances < negligible)).any()):
                break
        return best

    def least_change(self, features: Features | None, damping: float, ease: Tensor | None = None) -> LeastChange:
        """The linear step at this point, with the nodes that are on a bound held there.

        `ease` (n, d) scales how far each node may move in each of the user's variables.
        """
        free = self.frame.free_moves(self.frame.touching(self.nodes))
        if ease is not None:
            root = self.frame.back * ease[:, None] @ self.frame.into
            root = root if free is None else root @ free
            free = root.mT @ root
        return LeastChange(self.nodes, self.transitions, self._problem.weights, self._mobility, free, features, damping)

    def _converge(self, transitions: Arcs) -> bool:
        """Step until the forwards hold and the error has stopped halving. On failure the point stays where it was."""
        point: _RestorationIterate | None = self._at(self.nodes, transitions, None)
        found = None
        least = TOLERANCE / 2
        for _ in range(_STEPS):
            if point is None:
                break
            residual = point.worst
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

    def _with_more_arcs(self, transitions: Arcs) -> Arcs:
        """A tilt cannot open an arc. So give each parent small ones to the nodes of two simplices near its forward."""
        count = min(2 * (self.frame.rank + 1), len(self.nodes))
        distances, near = several_nearest(self._forwards, self.nodes, count)
        opened = Arcs(torch.full_like(distances, _OPENED_ARCS / count), near.int(), len(self.nodes))
        return transitions.plus(opened).normalised()

    def _at(self, nodes: Tensor, transitions: Arcs, goal: Goal | None, confined: bool = False) -> _RestorationIterate:
        """One wait for the host tells all that the iteration asks about a point, unless it is on a bound."""
        errors = (transitions @ nodes - self._forwards).flatten()
        features = None
        if goal is None:
            worst = residuals(self._problem, self.frame.leave(nodes), transitions)
        else:
            features, excess = goal(nodes, transitions.reached(self._problem.weights))
            errors = torch.cat([errors, excess])
            worst = errors.abs().max()
        norm, largest, touching = on_host(errors.norm(), worst, self.frame.touching(nodes).any())
        if touching and not confined:
            return self._at(self.frame.confine(nodes), transitions, goal, confined=True)
        return _RestorationIterate(nodes, transitions, errors, features, norm, largest, bool(touching))

    def _step(self, point: _RestorationIterate, goal: Goal | None) -> _RestorationIterate | None:
        """One Gauss-Newton step with backtracking, or None if no step lowers the error."""
        tilts, moves = self._direction(point)
        fraction = _LONGEST_MOVE / max(float(moves.abs().amax()), _LONGEST_MOVE)
        for _ in range(_BACKTRACKS):
            nodes, transitions = point.nodes + fraction * moves, tilted(point.transitions, fraction * tilts)
            if point.on_a_bound:
                nodes = self.frame.confine(nodes)
            trial = self._at(nodes, transitions, goal, confined=point.on_a_bound)
            if trial.error_norm < (1 - _SUFFICIENT_DECREASE * fraction) * point.error_norm:
                return trial
            fraction /= _BACKTRACK_DIVISOR
        return None

    def _direction(self, point: _RestorationIterate) -> tuple[Tensor, Tensor]:
        """The tilts and moves that cancel the errors. A node is held on its bound only if it would cross it."""
        weights = self._problem.weights
        active = point.nodes.new_zeros(len(point.nodes), self.frame.bounds.least.shape[1], dtype=torch.bool)
        free = None
        for _ in range(_ACTIVE_SET_CHANGES):
            system = LeastChange(
                point.nodes, point.transitions, weights, self._mobility, free, point.features, _GOAL_DAMPING
            )
            tilts, moves = system.change(system.solve(-point.errors))
            if not point.on_a_bound or not bool((crossing := self.frame.blocking(point.nodes, moves) & ~active).any()):
                break
            active = active | crossing
            free = self.frame.free_moves(active)
        return tilts, moves
