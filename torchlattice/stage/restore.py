"""The last correction: Gauss-Newton steps on nodes and transitions together, until the forwards hold to rounding.

At an optimum the outer parents lie on the nodes' hull, so the transitions alone could not do it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.stage.frame import Frame
from torchlattice.stage.problem import TOLERANCE, Problem
from torchlattice.stage.tangent import Features, Tangent

# Given nodes in the frame and their probabilities: features, and how far their means are above where they should be.
Goal = Callable[[Tensor, Tensor], tuple[Features, Tensor]]


class _State(NamedTuple):
    nodes: Tensor
    transitions: Tensor
    errors: Tensor  # flat: the forwards', then the goal's
    features: Features | None
    size: float


def restore(
    problem: Problem, nodes: Tensor, transitions: Tensor, mobility: float = 1.0
) -> tuple[Tensor, Tensor] | None:
    """A feasible point close to this one, or None if none was found."""
    return Restoration(problem, nodes, transitions, mobility).finish()


def prune(transitions: Tensor, negligible: float) -> Tensor:
    kept = torch.where(transitions >= negligible, transitions, 0.0)
    return kept / kept.sum(1, keepdim=True)


class Restoration:
    def __init__(self, problem: Problem, nodes: Tensor, transitions: Tensor, mobility: float) -> None:
        """`mobility` is how readily nodes move, against transitions: at 1 they share the work about evenly."""
        # Without samples, a direction that the nodes do not span would have its tiny errors blown up to full size.
        samples = problem.samples[:, : max(512 // len(problem.samples), 8)]
        samples = samples + (problem.forwards - samples.mean(1))[:, None]
        self._problem, self.frame = problem, Frame.whitening(problem, torch.cat([nodes, samples.flatten(0, 1)]))
        self._forwards = self.frame.enter(problem.forwards)
        self.nodes, self.transitions = self.frame.enter(nodes), transitions / transitions.sum(1, keepdim=True)
        within = problem.weights @ (self.transitions * (self.nodes - self._forwards[:, None]).square().sum(2)).sum(1)
        usual = max(float(within) / max(self.frame.rank, 1), 1e-4)
        # Where nodes crowd, as a skewed price's do near zero, they move less.
        spacing = torch.cdist(self.nodes, self.nodes).fill_diagonal_(torch.inf).amin(1)
        self._mobility = mobility * (10 * spacing.square()).clamp(1e-4 * usual, usual)

    def approach(self, goal: Goal, tolerance: float, steps: int) -> None:
        """Move towards a further goal as well, as far as it comes easily."""
        state = self._state(self.nodes, self.transitions, goal)
        for _ in range(steps):
            if float(state.errors.abs().max()) < tolerance or (better := self._step(state, goal)) is None:
                break
            state = better
        self.nodes, self.transitions = state.nodes, state.transitions

    def finish(self, negligible: float = 0.0) -> tuple[Tensor, Tensor] | None:
        """The feasible point, in the user's units. Arcs under `negligible` are cut where the forwards allow."""
        best = None
        for _ in range(4):
            start = prune(self.transitions, negligible)
            if not (self._converge(start) or (best is None and self._converge(self._widened(start)))):
                break
            best = self.frame.leave(self.nodes), self.transitions
            negligible /= 2
            if not bool(((self.transitions > 0) & (self.transitions < negligible)).any()):
                break
        return best

    def tangent(self, features: Features | None, damping: float) -> Tangent:
        free = self.frame.free(self.frame.touching(self.nodes))
        return Tangent(self.nodes, self.transitions, self._problem.weights, self._mobility, free, features, damping)

    def _converge(self, transitions: Tensor) -> bool:
        state: _State | None = self._state(self.nodes, transitions, None)
        found, least = None, TOLERANCE / 2
        for _ in range(40):
            if state is None:
                break
            residual = self._problem.residual(self.frame.leave(state.nodes), state.transitions)
            if found is not None and residual > least / 2:
                break
            if residual <= least:
                found, least = state, residual
            if residual < 2e-14 or self.frame.rank == 0:
                break
            state = self._step(state, None)
        if found is not None:
            self.nodes, self.transitions = found.nodes, found.transitions
        return found is not None

    def _widened(self, transitions: Tensor) -> Tensor:
        """A tilt cannot open an arc. So give each parent small ones to the nodes nearest its forward."""
        count = min(2 * self.frame.rank + 2, len(self.nodes))
        near = torch.cdist(self._forwards, self.nodes).topk(count, largest=False).indices
        widened = torch.maximum(transitions, torch.zeros_like(transitions).scatter(1, near, 0.01 / count))
        return widened / widened.sum(1, keepdim=True)

    def _state(self, nodes: Tensor, transitions: Tensor, goal: Goal | None) -> _State:
        nodes = self.frame.confine(nodes)
        errors, features = (transitions @ nodes - self._forwards).flatten(), None
        if goal is not None:
            features, excess = goal(nodes, self._problem.weights @ transitions)
            errors = torch.cat([errors, excess])
        return _State(nodes, transitions, errors, features, float(errors.norm()))

    def _step(self, state: _State, goal: Goal | None) -> _State | None:
        touching = self.frame.touching(state.nodes)
        held = torch.zeros_like(touching)
        for _ in range(5):
            weights, free = self._problem.weights, self.frame.free(held)
            tangent = Tangent(state.nodes, state.transitions, weights, self._mobility, free, state.features, 1e-6)
            tilts, moves = tangent.change(tangent.solve(-state.errors))
            # A node on a bound is held there only if it would otherwise cross it.
            inch = 1e-6 * torch.nn.functional.normalize(moves, dim=1, eps=1e-300)
            crossing = touching & ~held & self.frame.touching(state.nodes + inch)
            if not bool(crossing.any()):
                break
            held = held | crossing
        fraction = min(1.0, 0.5 / max(float(moves.abs().amax()), 1e-300))
        for _ in range(12):
            # Linear, and so exact, until a probability nears zero.
            factors = 1 + fraction * tilts
            factors = torch.where(factors > 0.2, factors, 0.04 / (0.4 - factors))
            # An arc that is being driven out would never quite get there.
            transitions = state.transitions * factors
            transitions = torch.where((factors < 0.2) & (transitions < 1e-8), 0.0, transitions)
            trial = self._state(state.nodes + fraction * moves, transitions / transitions.sum(1, keepdim=True), goal)
            if trial.size < (1 - 0.01 * fraction) * state.size:
                return trial
            fraction /= 2.5
        return None
