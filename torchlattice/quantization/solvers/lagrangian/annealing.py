"""The default solver's one loop: it takes a search through a schedule of rounds, and hands back what it found."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlattice.quantization.feasibility.enclosing import feasible_nodes
from torchlattice.quantization.problem import Problem, recentring_cost, residuals
from torchlattice.quantization.solution import SolverHistory
from torchlattice.quantization.solvers.base import SampleStretch
from torchlattice.quantization.solvers.lagrangian.schedules import (
    FURTHER_TIGHTENINGS,
    LOOSE,
    STRICTLY_LOOSE,
    TIGHTEN,
    TIGHTENINGS_AFTER_RESTART,
    AnnealingSchedule,
    Round,
    for_temperature,
)
from torchlattice.quantization.solvers.lagrangian.search import Search
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.linalg import on_host
from torchlattice.tensors.neighbours.search import first_within

_IDLE_SAMPLES = 0.2  # a node is idle if no parent sends it this much of one sample
# In units of the least probability: a node is idle under the first, and a cell is split only above the second. The
# charges aim at the third, since they come up to it from below.
_IDLE_MASS = 0.3
_HOST_MASS = 10
_AIMED_MASS = 1.5
_SMALL_GAP = 0.05  # a share of the variance that the last correction can make up without harm
_TWIN_DISTANCE = 0.02  # of a cell's radius; heat has drawn closer nodes together, and they are merged


class Ending(NamedTuple):
    """Where the search stands after a round. It holds the forwards only nearly."""

    nodes: Tensor  # in the user's units
    transitions: Arcs
    numbers: Tensor  # of these nodes in the search
    temperature: float


class Annealing:
    """A search, with what steers it between rounds."""

    def __init__(
        self,
        problem: Problem,
        search: Search,
        random: np.random.Generator,
        *,
        min_probability: float = 0.0,
        stretch: SampleStretch | None = None,
        history: SolverHistory | None = None,
    ) -> None:
        self._problem = problem
        self.search = search
        self._random = random
        self._min_probability = min_probability
        self._stretch = stretch
        self._history = history
        self._variance_gap = 0.0
        self._rarest = 1.0  # the least mass of a node after the last round, if that matters
        self._temperature = math.inf  # of the last round

    def endings(self, schedule: AnnealingSchedule, negligible: float) -> Iterator[Ending]:
        """Follow the schedule and yield its end. Nearly always that serves, and the caller asks for no more.

        The further endings are for hard problems, in which the nodes can hardly surround the forwards. They raise
        `InfeasibleError` if no such nodes are found. `quantize` asks until one is cheap to make exact, and a lattice
        until one can be made exact at all. Arcs under `negligible` are cut.
        """
        search = self.search
        self.follow(schedule)
        yield self._ending(negligible)
        for _ in range(FURTHER_TIGHTENINGS):
            search.tighten(STRICTLY_LOOSE)
            self._run(TIGHTEN)
            yield self._ending(negligible)
        nodes, _ = feasible_nodes(self._problem, search.frame.leave(search.nodes))
        search.restart(search.frame.enter(nodes))
        self._run(TIGHTEN._replace(iterations=0, relocates=False))
        for _ in range(TIGHTENINGS_AFTER_RESTART):
            self._run(TIGHTEN)
            yield self._ending(negligible)
            search.tighten(STRICTLY_LOOSE)

    def follow(self, schedule: AnnealingSchedule) -> None:
        """This much also serves a batch."""
        for round_ in schedule.opening:
            self._run(round_)
        for _ in range(schedule.repeats):
            loose = self.search.tighten(LOOSE) if schedule.tightens else None
            if schedule.repeated is None or (loose is None and not self._short_of_aims()):
                break
            self._run(schedule.repeated, loose)
        for round_ in schedule.closing:
            self._run(round_)

    def cool_to(self, temperature: float, has_start: bool) -> None:
        """Anneal down to a `temperature` in the user's units, which in a batch's frames differs between problems."""
        in_frame = temperature / self.search.frame.unit(self._problem).square()
        self.search.least_temperature = in_frame[..., None].expand_as(self.search.weights)
        self.follow(for_temperature(has_start, float(in_frame.min())))

    def objective(self) -> Tensor:
        """The distortion (3) as the search stands, on the samples that the last round used."""
        problem, search = self._problem, self.search
        return search.frame.unit(problem).square() * search.inner.cost.sum(-1) + recentring_cost(problem)

    def _run(self, round_: Round, only: Tensor | None = None) -> None:
        search = self.search
        if self._temperature < math.inf:  # the first round has no last one to learn from
            if round_.relocates and (idle := self._idle()) is not None:
                search.relocate(idle, _HOST_MASS * self._min_probability, self._random)
            if self._rarest < _AIMED_MASS * self._min_probability or search.is_charged:
                search.update_charges(_AIMED_MASS * self._min_probability)
        if self._stretch is not None:
            search.samples = self._stretch.samples(search.samples_for(round_))
        search.run(round_, only)
        if self._stretch is not None:  # updated between rounds, the stretch costs no solve of its own
            gap = self._stretch.update(search.nodes, search.inner.transitions)
            self._rarest, self._variance_gap = on_host(search.mass.min(), gap)
        elif self._min_probability:
            self._rarest = float(search.mass.min())
        if self._history is not None:
            residual = residuals(self._problem, search.frame.leave(search.nodes), search.inner.transitions)
            self._history.record(*on_host(self.objective(), residual))
        self._temperature = round_.temperature

    def _idle(self) -> Tensor | None:
        """Which nodes are idle, or None if none is."""
        search = self.search
        if self._min_probability:
            least = _IDLE_MASS * self._min_probability
            return search.mass < least if self._rarest < least else None
        idle = ~search.inner.transitions.in_use(_IDLE_SAMPLES / search.samples.shape[-2])
        return idle if bool(idle.any()) else None

    def _short_of_aims(self) -> bool:
        return not self._variance_gap < _SMALL_GAP or self._rarest < self._min_probability

    def _ending(self, negligible: float) -> Ending:
        """The search as it stands, without twin nodes, negligible arcs and unused nodes."""
        search = self.search
        nodes = search.frame.confine(search.nodes)
        first = first_twins(nodes)
        for _ in range((len(first) - 1).bit_length()):  # each halves a chain of twins
            first = first[first]
        transitions = search.inner.transitions.merged(first, len(first)).pruned(negligible)
        used = transitions.in_use().nonzero()[:, 0]
        return Ending(search.frame.leave(nodes[used]), transitions.only(used), used, self._temperature)


def first_twins(nodes: Tensor) -> Tensor:
    """Per node of a search, the first of those that are as good as the same, (..., n)."""
    return first_within(nodes, _TWIN_DISTANCE)
