"""A whole problem: for each stage, its program at every node, its transitions and risk, and its cuts so far."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.decisions.contracts import per_row, positive_factors, step_factors
from torchlattice.decisions.sddp import failures
from torchlattice.decisions.sddp.cuts import Cuts, Place
from torchlattice.decisions.sddp.modelling.compiling import CompiledStage, StageFunction, column_names, compile_stages
from torchlattice.decisions.sddp.program import Array
from torchlattice.decisions.sddp.risk import EXPECTATION, CVaR
from torchlattice.decisions.sddp.solving.batches import solve_batch
from torchlattice.decisions.sddp.solving.highs import HighsProgram
from torchlattice.decisions.sddp.solving.records import (
    FAILED,
    FIRST_LIMIT,
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    Future,
    Requests,
    Solved,
)
from torchlattice.decisions.sddp.solving.scaling import Layout, layouts
from torchlattice.errors import InputError
from torchlattice.lattice.fields import require_finite_nodes, stochastic_rows
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.sparse import hidden_entries, matrix_of
from torchlattice.lattice.transitions import arcs_of

MAX_CUT_SIZE = 500_000  # all stages' nodes times (1 + the states); each iteration's cuts then take 256 MB
_STATE_DIGITS = 9  # in the layout's units; states that agree to these are solved once


@dataclass(frozen=True, eq=False)
class StageModel:
    t: int
    compiled: CompiledStage
    layout: Layout
    varied: Array  # the program's varying data at each node
    reached: Array  # the nodes that have a chance; the others are never solved
    cuts: Cuts

    @property
    def is_last(self) -> bool:
        return self.cuts.transitions.shape[1] == 0

    @property
    def units(self) -> Array:
        """Of the states that the stage leaves."""
        return self.layout.column_units[self.layout.states : 2 * self.layout.states]

    @cached_property
    def no_future(self) -> Future:
        """For solving the stage as if it were the last."""
        return Cuts(self.cuts.transitions, EXPECTATION, self.cuts.discount, self.layout.states).future

    def ask(self, nodes: Array, states: Array) -> Requests:
        """The programs of these nodes (N,), from these states (N, d)."""
        states = np.ascontiguousarray(states)
        return Requests(self.varied, nodes, nodes, states, states, np.empty(0), np.empty((0, 0)))

    def solve(self, asked: Requests, future: Future | None = None, **options: bool) -> Solved:
        """The options are those of `solve_batch`."""
        return solve_batch(self.layout, future or self.cuts.future, asked, **options)

    def solve_bounded(self, nodes: Array, states: Array, chained: bool = False) -> Solved:
        """Raises unless each program is solved or infeasible, which a limit on the state before it may yet mend."""
        asked = self.ask(nodes, states)
        solved = self.solve(asked, chained=chained)
        if solved.status.max(initial=OPTIMAL) > INFEASIBLE:
            raise self.failure(asked, solved, int(solved.status.argmax()))
        return solved

    def distinct(self, states: Array) -> tuple[Array, Array]:
        """The different ones among the states that this stage leaves, sorted; and which of them each row is."""
        keys = np.round(states / self.units, _STATE_DIGITS)
        order = np.lexsort([*keys.T[::-1], keys.sum(1)])
        new = np.ones(len(order), bool)
        new[1:] = (keys[order[1:]] != keys[order[:-1]]).any(1)
        index = np.empty_like(order)
        index[order] = new.cumsum() - 1
        return states[order[new]], index

    def allowed_box(self) -> tuple[Array, Array]:
        """The least and the most of each state that the stage leaves, by its bounds and its limits on one state."""
        future = self.cuts.future
        low, high = (bound.copy() for bound in self.compiled.program.after_bounds)
        for normal, offset in zip(future.normals, future.offsets.min(0), strict=True):
            if np.count_nonzero(normal) == 1:
                np.maximum(low, offset, out=low, where=normal < 0)
                np.minimum(high, -offset, out=high, where=normal > 0)
        return low, high

    def origin(self, node: int, solved: Solved, i: int) -> Place:
        """Where the constraints lie that make program `i` infeasible: at this node, or behind one of its limits."""
        weights = np.where(solved.used[i] <= FIRST_LIMIT, solved.multipliers[i], 0.0)
        if not weights.any():
            return self.t, node
        limit = FIRST_LIMIT - solved.used[i, weights.argmax()]
        child = int(self.cuts.tightest_children(np.array([node]), np.array([limit])).argmax())
        return self.cuts.origins.get((limit, child), (self.t + 1, child))

    def failure(self, asked: Requests, solved: Solved, i: int, where: str = "", remedy: str = "") -> Exception:
        """The error for program `i`, which has no optimum. `where` stands in for its node, as a path does."""
        node, future = int(asked.node[i]), self.cuts.future
        place = f"Stage {self.t}, {where or f'node {node}'}"
        given = np.array_equal(asked.low[i], asked.high[i])
        start = failures.described(self.compiled, asked.low[i]) if given else "from any state that it can start in"

        def write(path: Any) -> None:
            HighsProgram(self.layout, future, asked.some(np.array([i])), 0).write(
                path, failures.program_names(self.compiled)
            )

        if solved.status[i] == FAILED:
            return failures.UnsolvedStageError(
                f"{place} could not be solved {start}: HiGHS met numerical trouble. Look for coefficients that differ "
                "by a factor of 1e9 or more, such as a huge penalty or bound, and bring them closer.",
                write,
            )
        if solved.status[i] == UNBOUNDED:
            alone = self.solve(asked, future=self.no_future).status[i] == UNBOUNDED
            return failures.UnboundedStageError(f"{place} is unbounded {start}. {_UNBOUNDED[bool(alone)]}", write)
        later, there = self.origin(node, solved, i)
        cause = "no decision meets its constraints"
        if later > self.t:
            cause = f"whatever it decides, stage {later} may reach node {there} and be unable to meet its constraints"
        remedy = remedy or "Loosen them, or let them be broken at a penalty."
        return failures.InfeasibleStageError(f"{place} is infeasible {start}: {cause}. {remedy}", write)


MOST_ENTRIES = 250_000_000  # of the matrices that are made from sparse steps: 2 GB, and as much again in passing
_UNBOUNDED = {
    True: "Its own objective improves without end. Give its variables and states the bounds that they lack.",
    False: "The cuts so far promise more without end, and no first bound could be derived. Give the states a lower "
    "and an upper, or pass bound=, a value that no node's future can beat.",
}


class Model:
    """It minimises. A value is `sense` times the user's."""

    def __init__(self, lattice: Lattice, stage: StageFunction, discount: list[Tensor], risks: list[CVaR]) -> None:
        """`discount` holds a factor for each node of each stage but the last."""
        self.lattice, self.discount, self.risks = lattice, discount, risks
        steps = arcs_of(lattice.transitions)
        if (entries := hidden_entries(steps)) > MOST_ENTRIES:
            raise InputError(
                f"optimize holds every transition matrix whole, and this lattice's have {entries:,} entries, past the "
                f"limit of {MOST_ENTRIES:,}. Use fewer nodes or steps; bermudan and swing take a lattice of any size."
            )
        transitions = [matrix_of(stochastic_rows(arcs, t)).numpy(force=True) for t, arcs in enumerate(steps)]
        transitions = [matrix / matrix.sum(1, keepdims=True) for matrix in transitions]
        compiled = list(_within_limit(compile_stages(lattice, stage), sum(map(len, lattice.nodes))))
        self.sense = _common_sense(compiled)
        _warn_of_an_idle_target(*compiled[-2:])
        self.initial = compiled[0].initial.detach().numpy().copy()
        varied = [np.ascontiguousarray(item.program.varied(item.at_nodes.detach().numpy())) for item in compiled]
        scaled = layouts([item.program for item in compiled], varied, self.initial)
        self.money = scaled[0].money

        transitions.append(np.zeros((len(lattice.nodes[-1]), 0)))
        factors = [*(part.numpy(force=True).copy() for part in discount), np.ones(len(lattice.nodes[-1]))]
        self.stages: list[StageModel] = []
        reached = np.arange(1)
        for t, risk in enumerate([*risks, EXPECTATION]):
            cuts = Cuts(transitions[t], risk, factors[t], len(self.initial))
            self.stages.append(StageModel(t, compiled[t], scaled[t], varied[t], reached, cuts))
            reached = np.flatnonzero(transitions[t][reached].any(0))

    @property
    def is_risk_averse(self) -> bool:
        return any(risk != EXPECTATION for risk in self.risks)

    def solve_root(self) -> Solved:
        root = self.stages[0]
        asked = root.ask(root.reached, self.initial[None])
        solved = root.solve(asked)
        if solved.status[0] != OPTIMAL:
            raise root.failure(asked, solved, 0)
        return solved

    def bound(self) -> float:
        return float(self.solve_root().value[0]) if self.stages[0].cuts.future.valued[0] else -np.inf


def require_sound(lattice: Any) -> None:
    if not isinstance(lattice, Lattice):
        raise InputError(f"lattice must be a Lattice; got {type(lattice).__name__}.")
    require_finite_nodes(lattice.nodes, lattice.names)


def node_factors(lattice: Lattice, discount: Any) -> list[Tensor]:
    """The discount factor of each node's step."""
    parents = list(enumerate(lattice.nodes[:-1]))
    if callable(discount):
        return [positive_factors(per_row(discount, "discount", nodes, t), t) for t, nodes in parents]
    factors = torch.unbind(step_factors(discount, lattice))
    return [positive_factors(factors[t], t).expand(len(nodes)) for t, nodes in parents]


def _within_limit(stages: Iterator[CompiledStage], nodes: int) -> Iterator[CompiledStage]:
    for stage in stages:
        if (size := nodes * (1 + stage.program.states)) > MAX_CUT_SIZE:
            raise InputError(
                f"With {nodes:,} nodes and {stage.program.states:,} states, one round of cuts has {size:,} numbers, "
                f"which passes the limit of {MAX_CUT_SIZE:,}. Take fewer nodes, stages or states."
            )
        yield stage


def _warn_of_an_idle_target(previous: CompiledStage, last: CompiledStage) -> None:
    (low, high), (earlier_low, earlier_high) = last.program.after_bounds, previous.program.after_bounds
    tighter = (low > earlier_low) | (high < earlier_high)
    if (idle := tighter & last.unused).any():
        warnings.warn(
            f"The last stage has tighter bounds on {column_names(last.states)[idle.argmax()]}, but does not mention "
            "its `after`, so they bind nothing. For a final target, replace them by a constraint on `before`.",
            stacklevel=4,
        )


def _common_sense(stages: list[CompiledStage]) -> int:
    first = {stage.sense: t for t, stage in reversed(list(enumerate(stages)))}
    if 1 in first and -1 in first:
        raise InputError(f"Stage {first[1]} minimises and stage {first[-1]} maximises. Use one of them throughout.")
    return -1 if -1 in first else 1
