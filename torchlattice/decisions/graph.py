"""The graph of a problem's stages. A stage is a batch of nodes that share one program, and it has a successor.

The stages form a chain: `PolicyGraph._link` gives each its successor, and `walk` says which stages a path passes.
Training and acting follow those two and never count stages, so that is where a cycle would be closed.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from torchlattice.decisions.cost_to_go import CostToGo, SharedRows
from torchlattice.decisions.modelling.compiling import CompiledStage, StageFunction, column_names, compile_stages
from torchlattice.decisions.program import Array
from torchlattice.decisions.risk import Expectation, RiskMeasure
from torchlattice.decisions.solvers.choice import solver_for
from torchlattice.decisions.solvers.interface import ProgramBatch, StageSolver
from torchlattice.decisions.solvers.scaling import scale_programs
from torchlattice.errors import InputError
from torchlattice.lattice.fields import stochastic_rows
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.sparse import hidden_entries, matrix_of
from torchlattice.lattice.transitions import arcs_of

MAX_CUT_SIZE = 500_000  # all stages' nodes times (1 + the states); each iteration's cuts then take 256 MB
MOST_ENTRIES = 250_000_000  # of the matrices that are made from sparse steps: 2 GB, and as much again in passing
_STATE_DIGITS = 9  # in the solver's units; states that agree to these are solved once


@dataclass(eq=False)
class GraphStage:
    t: int
    compiled: CompiledStage
    random_data: Array  # the program's random data at each node
    reached: Array  # the nodes whose probability is positive; the others are never solved
    solver: StageSolver
    # Of the step to the successor. The last stage has no children, and its cost-to-go stays empty.
    transitions: SharedRows
    discount: Array  # at each node
    risk: RiskMeasure
    cost_to_go: CostToGo
    successor: "GraphStage | None" = field(default=None, repr=False)

    @property
    def units(self) -> Array:
        """In which the solver measures the states that the stage leaves."""
        program = self.solver.program
        return program.column_units[program.states : 2 * program.states]

    def batch(self, nodes: Array, states: Array, **options: Any) -> ProgramBatch:
        """The programs of these nodes (N,), from these states (N, d). The options are fields of the batch."""
        states = np.ascontiguousarray(states)
        batch = ProgramBatch(self.random_data, nodes, nodes, states, states, self.discount, self.cost_to_go.table())
        return batch._replace(**options)

    def distinct(self, states: Array) -> tuple[Array, Array]:
        """The different ones among the states that this stage leaves, sorted; and which of them each row is."""
        keys = np.round(states / self.units, _STATE_DIGITS)
        order = np.lexsort([*keys.T[::-1], keys.sum(1)])
        new = np.ones(len(order), bool)
        new[1:] = (keys[order[1:]] != keys[order[:-1]]).any(1)
        index = np.empty_like(order)
        index[order] = new.cumsum() - 1
        return states[order[new]], index

    def __getstate__(self) -> dict[str, Any]:
        """Pickle would recurse through the successors, which a long horizon overflows. The graph links them anew."""
        return vars(self) | {"successor": None}


class PolicyGraph:
    """A whole problem, with its cuts so far. It minimises: a value is `sense` times the user's."""

    def __init__(
        self,
        lattice: Lattice,
        stage: StageFunction,
        discount: list[Tensor],
        risks: list[RiskMeasure],
        solver: str | None,
    ) -> None:
        """`discount` holds a factor for each node of each stage but the last, and `solver` is a name or None."""
        self.lattice, self.discount, self.risks, self.solver_name = lattice, discount, risks, solver
        transitions = _transitions(lattice)
        compiled = list(_within_limit(compile_stages(lattice, stage), sum(map(len, lattice.nodes))))
        self.sense = _common_sense(compiled)
        _warn_of_an_idle_target(*compiled[-2:])
        self.initial = compiled[0].initial.detach().numpy().copy()
        random_data = [
            np.ascontiguousarray(item.program.random_data(item.at_nodes.detach().numpy())) for item in compiled
        ]
        scaled = scale_programs([item.program for item in compiled], random_data, self.initial)
        self.objective_scale = scaled[0].objective_scale

        factors = [*(part.numpy(force=True).copy() for part in discount), np.ones(len(lattice.nodes[-1]))]
        self.stages: list[GraphStage] = []
        reached = np.zeros(1, np.int64)
        for t, risk in enumerate([*risks, Expectation()]):
            self.stages.append(
                GraphStage(
                    t=t,
                    compiled=compiled[t],
                    random_data=random_data[t],
                    reached=reached,
                    solver=solver_for(scaled[t], solver),
                    transitions=transitions[t],
                    discount=factors[t],
                    risk=risk,
                    cost_to_go=CostToGo(transitions[t], risk, len(self.initial)),
                )
            )
            reached = np.flatnonzero(transitions[t].of(reached).any(0))
        self._link()

    @property
    def root(self) -> GraphStage:
        return self.stages[0]

    @property
    def is_risk_averse(self) -> bool:
        return not all(isinstance(risk, Expectation) for risk in self.risks)

    def walk(self) -> list[GraphStage]:
        """The stages that a path passes, in order."""
        stages = [self.root]
        while successor := stages[-1].successor:
            stages.append(successor)
        return stages

    def steps(self) -> list[tuple[GraphStage, GraphStage]]:
        """The steps of the walk, each as a stage and its successor."""
        return list(pairwise(self.walk()))

    def _link(self) -> None:
        for stage, successor in pairwise(self.stages):
            stage.successor = successor

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()


def _transitions(lattice: Lattice) -> list[SharedRows]:
    """Of every stage. The last has rows of no length."""
    steps = arcs_of(lattice.transitions)
    if (entries := hidden_entries(steps)) > MOST_ENTRIES:
        raise InputError(
            f"optimize holds every transition matrix whole, and this lattice's have {entries:,} entries, past the "
            f"limit of {MOST_ENTRIES:,}. Use fewer nodes or steps; bermudan and swing take a lattice of any size."
        )
    matrices = (matrix_of(stochastic_rows(arcs, t)).numpy(force=True) for t, arcs in enumerate(steps))
    shared = [SharedRows.from_matrix(matrix / matrix.sum(1, keepdims=True)) for matrix in matrices]
    return [*shared, SharedRows.from_matrix(np.zeros((len(lattice.nodes[-1]), 0)))]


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
