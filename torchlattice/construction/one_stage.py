"""One stage of a lattice: exact forwards, the model's covariance, and no node that is too rare.

The solver makes a draft, on samples that `variance.Stretch` widens. A last correction then moves the draft's nodes and
transitions as little as it can, until the forwards hold exactly and the other two aims as nearly as they allow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.construction.tails import StageBody
from torchlattice.construction.variance import MomentGoal, Stretch
from torchlattice.quantization.coordinates import Frame, FramedProblem
from torchlattice.quantization.feasibility.restoration import Restoration, nodes_in_use
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import Problem, arc_scale
from torchlattice.quantization.solvers import Aims, Solver, exact_solution
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.linalg import covariance, identity, transport
from torchlattice.tensors.neighbours.search import several_nearest

_GAP_WORTH_A_RETRY = 0.02  # of the variance; the correction closes a smaller one unless the start was a bad one
_CLOSED_GAP = 1e-4  # a few times what the correction aims at, since cutting arcs follows it
NEGLIGIBLE_ARC = 2.5e-5  # under what a draft keeps, so that the correction may shrink an arc without losing it
_MOBILITY = 0.3  # how readily the correction moves nodes, against changing transitions; 1 would share the work evenly
_GOAL_TOLERANCE = 2e-5  # of the variance: far under the samples' own error
_GOAL_STEPS = 15
_MERGES = 4  # merging a rare node away can leave its neighbour too rare in turn

# Starting from the last stage's nodes, in units of each variable's spread.
_START_RIDGE = 0.01  # keeps the map finite in a direction that the forwards do not span
_MOST_SPREADING = 2  # a direction that must grow by more is mostly new, and the last nodes say nothing of it
_WIDTH_SAMPLES = 64  # enough to tell a narrow cloud from a wide one


class CorrectedDraft(NamedTuple):
    nodes: Tensor
    transitions: Arcs
    added: Tensor  # (d, d): the covariance that stretching added, from which the next stage starts
    plan: Callable[[], TransportPlan]  # made only if a hidden state needs it


@dataclass(frozen=True)
class StageTask:
    """A stage problem, with the lattice's two further aims."""

    problem: Problem
    body: StageBody  # what the solver sees
    matches_variance: bool
    min_probability: float

    def solve(
        self, solver: Solver, count: int, added: Tensor, random: np.random.Generator, weights: Tensor
    ) -> CorrectedDraft | None:
        """A stage of at most `count` nodes; None if no draft on compressed samples could be made to hold the forwards.

        `added` is the last stage's, as a guess at the stretch, and `weights` are the parents' probabilities.
        """
        framed = FramedProblem(self.problem)
        exact = exact_solution(framed, count)
        if exact is not None and float((self.problem.weights @ exact.transitions).min()) >= self.min_probability:
            return CorrectedDraft(exact.nodes, Arcs.of(exact.transitions), torch.zeros_like(added), lambda: exact._plan)
        if self.body.compression is not None:
            framed = FramedProblem(self.body.problem)
        start = _start_from_forwards(self.body, weights) if len(weights) <= count else None
        stage = self._attempt(framed, solver, count, start, added, random)
        # With few nodes to a direction, the gap is their own and no other start would close it.
        if count > 2 * framed.frame.rank and self._variance_gap(stage) > _GAP_WORTH_A_RETRY:
            fresh = self._attempt(framed, solver, count, None, torch.zeros_like(added), random)
            stage = min(stage, fresh, key=self._variance_gap)
        return stage

    def completed(self, nodes: Tensor, transitions: Arcs) -> tuple[Tensor, Arcs, Tensor] | None:
        """A draft on the body, corrected, with the numbers of the nodes that stay; None if it then misses an aim."""
        if (found := self._corrected(self.body.leave(nodes), transitions)) is None:
            return None
        rarest = float(found[1].reached(self.problem.weights).min())
        return found if rarest >= self.min_probability and self._gap_of(*found[:2]) < _CLOSED_GAP else None

    def _attempt(
        self,
        framed: FramedProblem,
        solver: Solver,
        count: int,
        start: Tensor | None,
        added: Tensor,
        random: np.random.Generator,
    ) -> CorrectedDraft | None:
        """The solver's first draft that can be corrected, or else its last, if that holds the forwards as it stands."""

        def stretch(frame: Frame, centred: Tensor) -> Stretch:
            return Stretch(frame, centred, self.problem.weights, added)

        # Stretching would never end in a direction that the nodes cannot span.
        stretches = self.matches_variance and 0 < framed.frame.rank < count
        aims = Aims(self.min_probability, stretch if stretches else None)
        for draft in solver.drafts(framed, count, start, random, aims):
            if corrected := self._corrected(self.body.leave(draft.nodes), draft.transitions):
                break
        if corrected is None and self.body.compression is not None:
            return None
        nodes, transitions, kept = corrected or nodes_in_use(draft.nodes, draft.transitions)
        now_added = added if draft.stretch is None else draft.stretch.added
        return CorrectedDraft(nodes, transitions, now_added, partial(draft.plan, kept))

    def _variance_gap(self, stage: CorrectedDraft | None) -> float:
        return math.inf if stage is None else self._gap_of(stage.nodes, stage.transitions)

    def _gap_of(self, nodes: Tensor, transitions: Arcs) -> float:
        """How far the body's covariance is from the model's, in its metric."""
        if not self.matches_variance:
            return 0.0
        root = self.body.problem.metric_root
        reached = covariance(self.body.enter(nodes), transitions.reached(self.problem.weights))
        return float((root.T @ (reached - self.body.covariance) @ root).abs().max())

    def _corrected(self, nodes: Tensor, transitions: Arcs) -> tuple[Tensor, Arcs, Tensor] | None:
        """A feasible point close by, and the numbers of the nodes that stay.

        A node that remains too rare is merged into its nearest neighbour, unless the forwards need it.
        """
        best = None
        kept = torch.arange(len(nodes), device=nodes.device)
        for _ in range(_MERGES):
            if (restored := self._restored(nodes, transitions)) is None:
                break
            nodes, transitions, used = nodes_in_use(*restored)
            kept = kept[used]
            best = nodes, transitions, kept
            rare = transitions.reached(self.problem.weights) < self.min_probability
            if int(rare.sum()) in (0, len(rare)):
                break
            points = self.body.enter(nodes) @ self.body.problem.metric_root
            nearest_kept = several_nearest(points, points[~rare], 1)[1][:, 0]
            nodes, kept = nodes[~rare], kept[~rare]
            transitions = transitions.merged(nearest_kept, len(nodes))
        return best

    def _restored(self, nodes: Tensor, transitions: Arcs) -> tuple[Tensor, Arcs] | None:
        """Exact forwards, with the further aims if that works, and else without."""
        negligible = NEGLIGIBLE_ARC * arc_scale(*transitions.shape)
        if self.matches_variance or self.min_probability > 0:
            restoration = Restoration(self.problem, nodes, transitions, _MOBILITY)
            mass = transitions.reached(self.problem.weights)
            body = self.body if self.matches_variance else None
            goal = MomentGoal(restoration.frame, restoration.nodes, mass, body, self.min_probability)
            restoration.approach(goal, _GOAL_TOLERANCE, _GOAL_STEPS)
            if (restored := restoration.finish(negligible)) is not None:
                return restored
        return Restoration(self.problem, nodes, transitions).finish(negligible)


def _start_from_forwards(body: StageBody, weights: Tensor) -> Tensor | None:
    """The forwards, spread out to the next stage's covariance: a good start, unless some direction is mostly new."""
    problem, target, scale, _ = body
    forwards = problem.forwards
    spread = scale.diagonal().sqrt()
    ridge = _START_RIDGE * identity(len(spread), spread)
    between, total = (matrix / spread / spread[:, None] for matrix in (covariance(forwards, weights), target))
    mapping = transport(between + ridge, total + ridge)
    if not float(torch.linalg.eigvalsh(mapping)[-1]) < _MOST_SPREADING:
        return None
    offsets = forwards - weights @ forwards
    moves = offsets / spread @ mapping * spread - offsets
    # A node can never come back inside its parent, so one with a narrow cloud, such as a low price, moves less.
    widths = problem.samples[:, :_WIDTH_SAMPLES].std(1, correction=0)
    return forwards + moves * (widths / (weights @ widths)).nan_to_num(1.0).clamp_max(1)
