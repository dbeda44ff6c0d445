"""One program of a batch, with all its node's cuts, as HiGHS takes it."""

import os
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from torchlattice.decisions.sddp.solving.records import (
    FAILED,
    FIRST_LIMIT,
    INFEASIBLE,
    NO_CUT,
    OPTIMAL,
    UNBOUNDED,
    Future,
    Requests,
    Solved,
)
from torchlattice.decisions.sddp.solving.scaling import Layout
from torchlattice.errors import InputError
from torchlattice.files.replacing import replacing

_TOLERANCE = 1e-9  # in the layout's units
_NOISE = 1e-9  # of the largest multiplier of a proof of infeasibility; a smaller coefficient counts as zero
# Presolve would leave no proof of infeasibility, and cannot tell that from unboundedness.
_OPTIONS: dict[str, Any] = {"output_flag": False, "presolve": "off", "solver": "simplex"}
# Tried in turn: the dual method, the primal one, and HiGHS's own tolerance.
_ATTEMPTS = ((1, _TOLERANCE), (4, _TOLERANCE), (1, 1e-7))
_STATUS = {
    highspy.HighsModelStatus.kOptimal: OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: UNBOUNDED,
}


class HighsProgram:
    """Program `i` of `asked`, in the layout's units. Others of the same data and node can be solved from its basis."""

    def __init__(self, layout: Layout, future: Future, asked: Requests, i: int) -> None:
        self._layout, self._future, self._asked = layout, future, asked
        states, node, units = layout.states, asked.node[i], layout.column_units
        height, width, count = len(layout.row_units), len(units), len(layout.columns)
        data = layout.fixed.copy()
        data[layout.varying] = asked.varied[asked.source[i]] * layout.factors
        own = sparse.csr_array((data[:count], layout.columns.astype(int), layout.row_starts.astype(int)))
        self._costs, self._constant = data[count + len(layout.row_starts) - 1 :][:width], data[-1]

        cuts = np.flatnonzero(future.planes[node, 0, : future.cuts] > -np.inf)
        limits = np.flatnonzero(future.offsets[node] > -np.inf)
        self._cuts = np.append(cuts, FIRST_LIMIT - limits)
        slopes = np.vstack([future.planes[node, 1:, cuts], future.normals[limits]])
        block = np.column_stack([0 * slopes, slopes, -1.0 * (self._cuts >= 0)]) * units[: 2 * states + 1]
        self._norms = np.where(block.any(1), np.abs(block).max(1, initial=0), 1.0)
        added = sparse.csr_array(block / self._norms[:, None])
        added.resize(len(block), width)
        self._matrix = sparse.vstack([own[:height, :width], added], format="csr")
        offsets = np.append(future.planes[node, 0, cuts], future.offsets[node, limits])
        self._rhs = np.append(data[count : count + height], -offsets / self._norms)
        self._row_lower = self._rhs - np.append(layout.upper[width : width + height], np.full(len(block), np.inf))
        self._lower, self._upper = layout.lower[:width].copy(), layout.upper[:width].copy()
        if not future.valued[node]:
            self._lower[2 * states] = self._upper[2 * states] = 0.0
        self._objective = self._pose(i)
        self._highs = _loaded(self._matrix, self._row_lower, self._rhs, self._objective, self._lower, self._upper)

    def solve(self, i: int, solved: Solved) -> None:
        highs, states = self._highs, self._layout.states
        objective = self._pose(i)
        if (objective != self._objective).any():
            highs.changeColsCost(len(objective), np.arange(len(objective)), objective)
            self._objective = objective
        highs.changeColsBounds(states, np.arange(states), self._lower[:states], self._upper[:states])
        for strategy, tolerance in _ATTEMPTS:
            highs.setOptionValue("simplex_strategy", strategy)
            highs.setOptionValue("primal_feasibility_tolerance", tolerance)
            highs.setOptionValue("dual_feasibility_tolerance", tolerance)
            highs.run()
            status = _STATUS.get(highs.getModelStatus(), FAILED)
            if status == OPTIMAL:
                self._report(i, solved)
            elif status == INFEASIBLE and not self._report_infeasible(i, solved):
                status = FAILED
            solved.status[i] = status
            if status != FAILED:
                return
            highs.clearSolver()

    def write(self, path: str | os.PathLike[str], names: list[str]) -> None:
        """Write it in the user's units, as a .lp or a .mps file."""
        if not os.fspath(path).endswith((".lp", ".mps")):
            raise InputError(f"Cannot tell a format from the name {os.fspath(path)!r}. End it in .lp or .mps.")
        layout = self._layout
        rows, columns = np.append(layout.row_units, self._norms), layout.column_units
        matrix = sparse.csr_array(sparse.diags_array(rows) @ self._matrix @ sparse.diags_array(1 / columns))
        costs, lower, upper = self._objective * layout.money / columns, self._lower * columns, self._upper * columns
        highs = _loaded(matrix, self._row_lower * rows, self._rhs * rows, costs, lower, upper)
        highs.changeObjectiveOffset(self._constant * layout.money)
        for column, name in enumerate(names):
            highs.passColName(column, name)
        with replacing(path) as scratch:
            scratch.touch()  # so that an unwritable place is reported as such
            highs.writeModel(str(scratch))

    def _pose(self, i: int) -> np.ndarray:
        """Set the bounds of `before`, and return the costs."""
        asked, states, units = self._asked, self._layout.states, self._layout.column_units
        self._lower[:states], self._upper[:states] = asked.low[i] / units[:states], asked.high[i] / units[:states]
        costs = self._costs.copy()
        costs[2 * states] = self._future.discount[asked.node[i]]
        if len(asked.weight):
            costs *= asked.weight[i]
        if len(asked.prices):
            costs[: 2 * states] += asked.prices[i] * units[: 2 * states] / self._layout.money
        return costs

    def _report(self, i: int, solved: Solved) -> None:
        layout, solution = self._layout, self._highs.getSolution()
        states, height, money = layout.states, len(layout.row_units), layout.money
        x, duals, reduced = map(np.array, (solution.col_value, solution.row_dual, solution.col_dual))
        solved.x[i] = (x.clip(self._lower, self._upper) * layout.column_units)[: solved.x.shape[1]]
        solved.cost[i] = (self._costs @ x + self._constant) * money
        solved.turnover[i] = (np.abs(self._costs * x).sum() + abs(self._constant)) * money
        solved.offset[i] = (self._constant + duals @ self._rhs + reduced[states:] @ x[states:]) * money
        solved.slope[i] = reduced[:states] * money / layout.column_units[:states]
        solved.duals[i] = (duals[:height] * money / layout.row_units)[: solved.duals.shape[1]]
        self._report_cuts(i, -duals[height:] * money / self._norms, solved)

    def _report_infeasible(self, i: int, solved: Solved) -> bool:
        """Turn HiGHS's proof into a limit on the state, and return whether the proof holds."""
        states, height = self._layout.states, len(self._layout.row_units)
        _, exists, ray = self._highs.getDualRay()
        if not exists:  # HiGHS refuses a row of zeros that cannot hold before it pivots
            empty = abs(self._matrix).sum(1) == 0
            ray = 1.0 * (empty & (self._row_lower > _TOLERANCE)) - (empty & (self._rhs < -_TOLERANCE))
        if not ray.any():
            return False
        weights = -ray / np.abs(ray).max()
        weights[np.abs(weights) <= _NOISE] = 0.0
        combined = self._matrix.T @ weights
        combined[np.abs(combined) <= _NOISE] = 0.0
        least = np.where(combined > 0, self._lower, np.where(combined < 0, self._upper, 0.0))
        most = np.where(weights > 0, self._rhs, np.where(weights < 0, self._row_lower, 0.0))
        solved.offset[i] = combined[states:] @ least[states:] - weights @ most
        solved.slope[i] = combined[:states] / self._layout.column_units[:states]
        self._report_cuts(i, weights[height:], solved)
        return bool(solved.offset[i] + combined[:states] @ least[:states] > 0)

    def _report_cuts(self, i: int, multipliers: np.ndarray, solved: Solved) -> None:
        largest = np.argsort(-multipliers)[: solved.used.shape[1]]
        largest = largest[multipliers[largest] > 0]
        solved.used[i], solved.multipliers[i] = NO_CUT, 0.0
        solved.used[i, : len(largest)] = self._cuts[largest]
        solved.multipliers[i, : len(largest)] = multipliers[largest]


def _loaded(matrix: sparse.csr_array, *vectors: np.ndarray) -> Any:
    row_lower, row_upper, costs, lower, upper = vectors
    highs = highspy.Highs()
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    highs.addVars(len(costs), lower, upper)
    highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
    highs.addRows(len(row_upper), row_lower, row_upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    return highs
