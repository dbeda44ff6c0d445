"""The baseline of SDDP's benchmark: the textbook loop, with one warm HiGHS model for each node.

An iteration follows one path forward. Going back, it solves every node of a stage at the path's state, and adds a cut
to every parent. It takes each stage's linear program from `optimize`'s own compiler, and shares nothing else with it.
It is for risk-neutral problems whose costs are never negative and whose stages are always feasible.
"""

from collections.abc import Callable, Iterator
from typing import Any

import highspy
import numpy as np
from scipy import sparse

import torchlattice as tl
from torchlattice.decisions.modelling.compiling import compile_stages
from torchlattice.decisions.program import StageProgram

MAX_ITERATIONS = 3000  # hours of work; a target that is not reached by then is out of reach


class _Node:
    def __init__(self, program: StageProgram, random_data: np.ndarray, discount: float) -> None:
        entries, rhs, costs, (constant,) = program.data(random_data)
        matrix = sparse.csr_array((entries, (program.rows, program.columns)), (len(rhs), len(costs)))
        lower = program.lower.copy()
        costs[program.cost_to_go], lower[program.cost_to_go] = discount, 0.0
        self.before = np.arange(program.states, dtype=np.int32)
        self.in_cuts = np.arange(program.states, program.cost_to_go + 1, dtype=np.int32)
        self.highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.addVars(len(costs), lower, program.upper)
        highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
        highs.changeObjectiveOffset(constant)
        least = np.where(program.equality, rhs, -np.inf)
        highs.addRows(len(rhs), least, rhs, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)

    def solve(self, state: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, its slope in the state, and the state that is left."""
        highs, count = self.highs, len(state)
        highs.changeColsBounds(count, self.before, state, state)
        for _ in range(2):
            highs.run()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                found = highs.getSolution()
                return (
                    highs.getObjectiveValue(),
                    np.array(found.col_dual[:count]),
                    np.array(found.col_value[count : 2 * count]),
                )
            highs.clearSolver()
        raise tl.ConvergenceError(f"The baseline's HiGHS ended with {highs.getModelStatus()}. Try another system.")

    def add_cut(self, offset: float, slope: np.ndarray) -> None:
        self.highs.addRow(offset, np.inf, len(self.in_cuts), self.in_cuts, np.append(-slope, 1.0))


def textbook_bounds(lattice: tl.Lattice, stage: Callable[[Any], Any], discount: float, seed: int) -> Iterator[float]:
    """The bound after each iteration."""
    compiled = list(compile_stages(lattice, stage))
    nodes = [
        [_Node(item.program, row, discount) for row in item.program.random_data(item.at_nodes.numpy())]
        for item in compiled
    ]
    transitions = [matrix.numpy() for matrix in lattice.transitions]
    initial, random = compiled[0].initial.numpy(), np.random.default_rng(seed)
    for _ in range(MAX_ITERATIONS):
        states, node = [initial], 0
        for t, matrix in enumerate(transitions):
            states.append(nodes[t][node].solve(states[-1])[2])
            node = random.choice(matrix.shape[1], p=matrix[node] / matrix[node].sum())
        for t in reversed(range(lattice.steps)):
            values, slopes, _left = map(
                np.array, zip(*(child.solve(states[t + 1]) for child in nodes[t + 1]), strict=True)
            )
            for parent, value, slope in zip(nodes[t], transitions[t] @ values, transitions[t] @ slopes, strict=True):
                parent.add_cut(value - slope @ states[t + 1], slope)
        yield nodes[0][0].solve(initial)[0]
