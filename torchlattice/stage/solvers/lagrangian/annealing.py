"""The default solver's one loop: it takes a search through a schedule of rounds, and hands back what it found."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchlattice.stage.feasibility.enclosing import feasible_nodes
from torchlattice.stage.feasibility.restoration import prune, restore
from torchlattice.stage.problem import Problem
from torchlattice.stage.solution import History
from torchlattice.stage.solvers.base import Stretch
from torchlattice.stage.solvers.lagrangian.schedules import Round, Schedule
from torchlattice.stage.solvers.lagrangian.search import Search

_IDLE_SAMPLES = 0.2  # a node is idle if no parent sends it this much of one sample
# In units of the least probability: a node is idle under the first, and a cell is split only above the second. The
# charges aim at the third, since they come up to it from below.
_IDLE_MASS = 0.3
_HOST_MASS = 10
_AIMED_MASS = 1.5
_SMALL_GAP = 0.05  # a share of the variance that the last correction can make up without harm
_TWIN_DISTANCE = 0.02  # of a cell's radius; heat has drawn closer nodes together, and they are merged
_RESCUE_PROXIMALS = (1e-2, 1e-3, 1e-4)  # three updates of the shifts, each gaining more digits than the last
_PROOF_SHARE = 0.01  # of the transitions that prove feasibility; it opens the arcs that a correction may need


class Annealing:
    """A search, with what steers it between rounds."""

    def __init__(
        self,
        problem: Problem,
        search: Search,
        random: np.random.Generator,
        *,
        min_probability: float = 0.0,
        stretch: Stretch | None = None,
        history: History | None = None,
    ) -> None:
        self._problem = problem
        self._search = search
        self._random = random
        self._min_probability = min_probability
        self._stretch = stretch
        self._history = history
        self._variance_gap = 0.0
        self.last_round: Round | None = None

    def follow(self, schedule: Schedule) -> Round:
        """Run the schedule's rounds, and return the last."""
        for round_ in schedule.opening:
            self._run(round_)
        for _ in range(schedule.repeats):
            loose = schedule.tightens and self._search.tighten()
            if schedule.repeated is None or not (loose or self._short_of_aims()):
                break
            self._run(schedule.repeated)
        for round_ in schedule.closing:
            self._run(round_)
        assert self.last_round is not None
        return self.last_round

    def endings(self, negligible: float) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Nodes in the user's units, their transitions, and their numbers in the search.

        First comes the search's own end, which holds the forwards nearly. If the caller cannot make that exact, it
        asks for the next, which is feasible as it stands. Arcs under `negligible` are cut.
        """
        yield self._merged(negligible)
        nodes, transitions = self._rescued(negligible)
        yield nodes, transitions, torch.arange(len(nodes), device=nodes.device)

    def _run(self, round_: Round) -> None:
        search = self._search
        if self.last_round is not None:
            if round_.relocates and bool((idle := self._idle()).any()):
                search.relocate(idle, _HOST_MASS * self._min_probability, self._random)
            if self._min_probability:
                search.update_charges(_AIMED_MASS * self._min_probability)
        if self._stretch is not None:
            search.samples = self._stretch.samples()
        search.run(round_)
        if self._stretch is not None:  # updated between rounds, the stretch costs no solve of its own
            self._variance_gap = self._stretch.update(search.nodes, search.inner.transitions)
        if self._history is not None:
            self._record(self._history)
        self.last_round = round_

    def _idle(self) -> Tensor:
        search = self._search
        if self._min_probability:
            return search.mass < _IDLE_MASS * self._min_probability
        return (search.inner.transitions < _IDLE_SAMPLES / search.samples.shape[1]).all(0)

    def _short_of_aims(self) -> bool:
        return not self._variance_gap < _SMALL_GAP or float(self._search.mass.min()) < self._min_probability

    def _record(self, history: History) -> None:
        """Record the objective in the user's metric, on the samples that the round used."""
        problem, search = self._problem, self._search
        unit = (search.frame.back[0] @ problem.metric_root).square().sum()
        recentring = ((problem.samples.mean(1) - problem.forwards) @ problem.metric_root).square().sum(1)
        value = float(problem.weights @ (unit * search.inner.cost.sum(1) + recentring))
        history.record(value, problem.residual(search.frame.leave(search.nodes), search.inner.transitions))

    def _merged(self, negligible: float) -> tuple[Tensor, Tensor, Tensor]:
        """The search's end, without twin nodes, negligible arcs and unused nodes."""
        search = self._search
        nodes = search.frame.confine(search.nodes)
        close = torch.cdist(nodes, nodes, compute_mode="donot_use_mm_for_euclid_dist") < _TWIN_DISTANCE
        first = close.to(torch.int8).argmax(1)  # per node, the twin that stands for it
        while not torch.equal(first[first], first):
            first = first[first]
        transitions = search.inner.transitions
        transitions = prune(torch.zeros_like(transitions).index_add(1, first, transitions), negligible)
        used = (transitions > 0).any(0)
        return search.frame.leave(nodes[used]), transitions[:, used], used.nonzero()[:, 0]

    def _rescued(self, negligible: float) -> tuple[Tensor, Tensor]:
        """Push the nodes outwards until their hull holds the forwards, and leave the search there."""
        search = self._search
        assert self.last_round is not None
        nodes, proof = feasible_nodes(self._problem, search.frame.leave(search.nodes))
        search.restart(search.frame.enter(nodes))
        for proximal in _RESCUE_PROXIMALS:
            search.run(self.last_round._replace(proximal=proximal, iterations=0))
        mixed = torch.lerp(search.inner.transitions, proof, _PROOF_SHARE)
        return restore(self._problem, nodes, mixed, negligible) or (nodes, proof)
