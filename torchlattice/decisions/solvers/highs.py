"""The solver for large programs, on HiGHS. All arrays here are in scaled units.

Each thread keeps one model of the stage from batch to batch, and changes its random data in place. Optimality cuts
become rows only when they are violated, so a new one costs nothing until it binds. Within a chain the basis is kept,
from state to state and as rows are added. A chain may not depend on the one before it, so it starts from the basis of
the stage's typical program, or from scratch if it is small.
"""

from collections.abc import Container
from itertools import pairwise
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from torchlattice.decisions.program import Array
from torchlattice.decisions.solvers.explicit import LEAST_COEFFICIENT, ExplicitProgram
from torchlattice.decisions.solvers.interface import (
    FAILED,
    INFEASIBLE,
    NO_CUT,
    OPTIMAL,
    UNBOUNDED,
    ProgramBatch,
    Solutions,
    StageSolver,
    cut_keys,
    vertex_slots,
)
from torchlattice.decisions.solvers.scaling import ScaledProgram
from torchlattice.runtime.threads import available_threads, on_threads

_TOLERANCE = 1e-9
_NOISE = 1e-9  # of the largest multiplier of a proof of infeasibility; a smaller coefficient counts as zero
# A cut's row is divided by its slope, but a steeper one by less, or HiGHS would drop its cost-to-go. If such a cut
# binds, HiGHS may still fail. The cost-to-go is then huge, and is given a larger unit, which would blur it among flat
# cuts.
_STEEP = 1e4
_FIRST_CUTS = 8  # that a chain starts with, at least; a row costs less than another round
# A program with fewer entries spends its time in Python. So threads do not help it; and with few cuts, it is quicker to
# make rows of them all, once for all the chains of a node.
_SMALL_ENTRIES = 200
_FEW_CUTS = 256
_OPTIONS: dict[str, Any] = {
    "solver": "simplex",
    "presolve": "off",  # it would leave no proof of infeasibility, and cannot tell that from unboundedness
    "simplex_scale_strategy": 0,  # its factors would carry over from one chain to the next
}
_DUAL, _PRIMAL = 1, 4
_METHODS = ((_DUAL, _TOLERANCE), (_PRIMAL, _TOLERANCE), (_DUAL, 1e-7))  # tried in turn; 1e-7 is HiGHS's own tolerance
_STATUS = {
    highspy.HighsModelStatus.kOptimal.value: OPTIMAL,
    highspy.HighsModelStatus.kInfeasible.value: INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded.value: UNBOUNDED,
}


class HighsSolver(StageSolver):
    def __init__(self, program: ScaledProgram) -> None:
        super().__init__(program)
        self._idle: list[_HighsModel] = []

    def solve(self, batch: ProgramBatch) -> Solutions:
        solutions = Solutions.blank(batch, self.program, vertex_slots(self.program.states))
        starts = batch.chain_starts()
        is_small = len(self.program.unscaled.rows) < _SMALL_ENTRIES
        takes_all = is_small and batch.cuts.filled <= _FEW_CUTS
        shares = _by_node(batch) if takes_all else [np.arange(start, end) for start, end in pairwise(starts)]
        waiting, begins_chain = iter(shares), set(starts.tolist())

        def work(_: int) -> None:
            try:
                model = self._idle.pop()
            except IndexError:
                model = _HighsModel(self.program)
            for rows in waiting:
                node = _HighsNode(model, batch, rows[0], solutions)
                if takes_all:
                    node.solve_with_all_cuts(rows, begins_chain)
                else:
                    node.solve_in_rounds(rows)
                for i in rows[solutions.status[rows] >= UNBOUNDED]:
                    if (stretch := node.steepest() / _STEEP) > 1:
                        _HighsNode(model, batch, i, solutions, stretch).solve_in_rounds(np.array([i]))
            self._idle.append(model)  # not after an exception, which may have left it half changed

        on_threads(work, 1 if is_small else max(1, min(available_threads(), len(shares))))
        solutions.value[:] = solutions.cost + batch.discount[batch.node] * solutions.cost_to_go
        return solutions


class _HighsModel:
    """The stage's own rows in HiGHS, and after them the cuts of the node at hand."""

    def __init__(self, program: ScaledProgram) -> None:
        own = program.unscaled
        self.program, self.height = program, len(program.row_units)
        self.lower, self.upper = own.lower / program.column_units, own.upper / program.column_units
        self._data = own.fixed * program.factors
        self._entries, self._own_rhs, self.costs, self.constant = np.split(self._data, own.sections)
        self._slack = np.where(own.equality, 0.0, np.inf)
        self._random_rows = np.intersect1d(own.varying - own.sections[0], np.arange(self.height)).tolist()
        self._columns = np.arange(len(self.costs), dtype=np.int32)
        self._data[own.varying] = program.typical_data * program.factors[own.varying]
        self.rhs, self._cuts = self._own_rhs, [np.zeros((0, own.states + 1))]
        self._load()

        self._typical_basis = None
        self.start(program.typical_data, has_cuts=False)
        self.set_costs(self.costs)
        state = (program.typical_state / program.column_units[: own.states]).tolist()
        if len(own.rows) >= _SMALL_ENTRIES and self.run(state, state) == OPTIMAL:
            self._typical_basis = self.highs.getBasis()

    def start(self, random_data: Array, has_cuts: bool) -> None:
        """Take this random data, and drop the cuts and the basis that were there."""
        own = self.program.unscaled
        self._data[own.varying] = random_data * self.program.factors[own.varying]
        self.rhs, self._cuts = self._own_rhs, self._cuts[:1]
        if own.has_random_coefficients:
            self._update_entries()
        highs = self.highs
        highs.clearSolver()
        cuts = np.arange(self.height, highs.getNumRow(), dtype=np.int32)
        highs.deleteRows(len(cuts), cuts)
        self._refused = False  # HiGHS refuses to fix a side at 1e20 or more, and would go on with the one before
        for row in self._random_rows:
            self._refused |= highs.changeRowBounds(row, self.rhs[row] - self._slack[row], self.rhs[row]).value < 0
        reach = np.inf if has_cuts else 0.0
        self.lower[own.cost_to_go], self.upper[own.cost_to_go] = -reach, reach
        highs.changeColBounds(own.cost_to_go, -reach, reach)
        if self._typical_basis is not None:
            highs.setBasis(self._typical_basis)

    def add_cuts(self, entries: Array, rhs: Array) -> None:
        """Rows (count, d + 1) on `after` and the cost-to-go."""
        count, size = entries.shape
        starts = np.arange(0, entries.size, size, dtype=np.int32)
        columns = self._columns[None, size - 1 : 2 * size - 1].repeat(count, 0).ravel()
        added = self.highs.addRows(count, rhs - np.inf, rhs, entries.size, starts, columns, entries.ravel())
        self._refused |= added.value < 0
        self.rhs = np.concatenate([self.rhs, rhs])
        self._cuts.append(entries)

    def set_costs(self, costs: Array) -> None:
        self.highs.changeColsCost(len(costs), self._columns, costs)

    def run(self, low: list[float], high: list[float]) -> int:
        """Solve it with `before` between these, and return the status."""
        for column, least in enumerate(low):
            if self.highs.changeColBounds(column, least, high[column]).value < 0:
                return FAILED
        if self._refused:
            return FAILED
        self.highs.run()
        return _STATUS.get(self.highs.getModelStatus().value, FAILED)

    def set_method(self, strategy: int, tolerance: float) -> None:
        self.highs.setOptionValue("simplex_strategy", strategy)
        self.highs.setOptionValue("primal_feasibility_tolerance", tolerance)
        self.highs.setOptionValue("dual_feasibility_tolerance", tolerance)

    def explicit(self) -> ExplicitProgram:
        """The rows as they stand, with the stage's own costs."""
        own, cuts = self.program.unscaled, np.vstack(self._cuts)
        rows, columns = np.nonzero(cuts)
        places = np.append(own.rows, self.height + rows), np.append(own.columns, own.states + columns)
        matrix = sparse.csr_array(
            (np.append(self._entries, cuts[rows, columns]), places), (len(self.rhs), len(self.costs))
        )
        least = self.rhs - np.append(self._slack, np.full(len(cuts), np.inf))
        return ExplicitProgram(matrix, least, self.rhs, self.costs, 0.0, self.lower, self.upper)

    def _update_entries(self) -> None:
        """In place, unless one comes or goes. HiGHS would put that out of order, and its pivots would change."""
        own, entries, before = self.program.unscaled, self._entries, self._loaded_entries
        changed = np.flatnonzero(entries != before)
        if (np.minimum(np.abs(entries), np.abs(before))[changed] <= LEAST_COEFFICIENT).any():
            self._load()
        else:
            for k in changed:
                self.highs.changeCoeff(own.rows[k], own.columns[k], entries[k])
            before[changed] = entries[changed]

    def _load(self) -> None:
        self.highs = self.explicit().in_highs(**_OPTIONS)
        self.set_method(*_METHODS[0])
        self._loaded_entries = self._entries.copy()


class _HighsNode:
    """Programs of one node and one set of data. The rows of its feasibility cuts come before those of the others."""

    def __init__(
        self, model: _HighsModel, batch: ProgramBatch, first: int, solutions: Solutions, stretch: float = 1.0
    ) -> None:
        """`stretch` enlarges the unit of the cost-to-go."""
        self._model, self._batch, self._solutions = model, batch, solutions
        program, cuts, node = model.program, batch.cuts, batch.node[first]
        self._states, self._scale, self._units = program.states, program.objective_scale, program.column_units.copy()
        self._after = slice(self._states, 2 * self._states)
        owner = cuts.owners[node]
        model.start(batch.random_data[batch.source[first]], cuts.has_cuts[owner])
        self._planes = cuts.planes[owner, :, : cuts.filled]  # in the user's units
        self._stretch = stretch
        self._units[2 * self._states] *= self._stretch
        self._costs = model.costs.copy()
        self._costs[2 * self._states] = batch.discount[node] * self._stretch
        model.set_costs(self._costs)

        self._optimality, self._norms = np.zeros(0, np.int64), np.zeros(0)  # of each such row: its cut, and its divisor
        self._feasibility = np.flatnonzero(cuts.offsets[owner] > -np.inf)
        normals = cuts.normals[self._feasibility] * self._units[self._after]
        self._feasibility_norms = np.abs(normals).max(1, initial=0.0)
        if len(normals):
            entries = np.column_stack([normals, np.zeros(len(normals))]) / self._feasibility_norms[:, None]
            model.add_cuts(entries, -cuts.offsets[owner, self._feasibility] / self._feasibility_norms)

    def solve_with_all_cuts(self, rows: Array, begins_chain: Container[int]) -> None:
        """Cuts that differ at other nodes are often one at this."""
        self._add(np.unique(cut_keys(self._planes.T), return_index=True)[1])
        self._report(*self._run_each(rows, begins_chain))

    def solve_in_rounds(self, chain: Array) -> None:
        """Start with the cuts that would bind if the states stayed as they are, and add those that are violated."""
        states = self._batch.low[chain]
        self._add_violated(np.where(np.isfinite(states), states, 0.0), np.full(len(chain), -np.inf))
        while len(chain):
            solved, optima = self._run_each(chain)
            x = optima[:, : len(self._units)] * self._units
            violated = self._add_violated(x[:, self._after], x[:, 2 * self._states])
            self._report(solved[~violated], optima[~violated])
            unbounded = chain[self._solutions.status[chain] == UNBOUNDED]
            may_be_bounded = len(unbounded) and self._add(np.arange(self._planes.shape[1]))
            chain = np.union1d(solved[violated], unbounded) if may_be_bounded else solved[violated]

    def steepest(self) -> float:
        return np.abs(self._planes[1:].T * self._units[self._after]).max(initial=0.0) / self._scale

    def _run_each(self, rows: Array, afresh: Container[int] = ()) -> tuple[Array, Array]:
        """Set their statuses. Return those that are optimal, and their values, reduced costs and duals side by side."""
        lows, highs = (side[rows] / self._units[: self._states] for side in (self._batch.low, self._batch.high))
        solver, status, optima = self._model.highs, self._solutions.status, []
        for i, low, high in zip(rows.tolist(), lows.tolist(), highs.tolist(), strict=True):
            if i in afresh:
                solver.clearSolver()
            status[i] = found = self._run(i, low, high)
            if found == OPTIMAL:
                solution = solver.getSolution()
                optima += solution.col_value + solution.col_dual + solution.row_dual
        return rows[status[rows] == OPTIMAL], np.array(optima).reshape(-1, 2 * len(self._units) + len(self._model.rhs))

    def _run(self, i: int, low: list[float], high: list[float]) -> int:
        model, batch = self._model, self._batch
        if len(batch.weight) or len(batch.prices):
            costs = self._costs * (batch.weight[i] if len(batch.weight) else 1.0)
            if len(batch.prices):
                costs[: 2 * self._states] += batch.prices[i] * self._units[: 2 * self._states] / self._scale
            model.set_costs(costs)
        status = self._checked(model.run(low, high), i, low, high)
        if status == FAILED:
            for method in _METHODS:
                model.highs.clearSolver()
                model.set_method(*method)
                if (status := self._checked(model.run(low, high), i, low, high)) != FAILED:
                    break
            model.set_method(*_METHODS[0])
        return status

    def _add_violated(self, after: Array, cost_to_go: Array) -> Array:
        """Add the highest cuts at each of these points that lies under one, and return which points do."""
        if not self._planes.shape[1]:
            return np.zeros(len(after), bool)
        heights = self._planes[0] + after @ self._planes[1:]
        held = np.maximum(cost_to_go, heights[:, self._optimality].max(1, initial=-np.inf))
        violated = heights.max(1) > held + _TOLERANCE * self._scale
        if violated.any():
            each = min(max(self._states, _FIRST_CUTS // len(after), 1), heights.shape[1])
            self._add(np.argpartition(-heights[violated], each - 1)[:, :each].ravel())
        return violated

    def _add(self, cuts: Array) -> bool:
        """Make rows of those of these optimality cuts that are none yet, and return whether there were any."""
        is_new = np.zeros(self._planes.shape[1], bool)
        is_new[cuts], is_new[self._optimality] = self._planes[0, cuts] > -np.inf, False
        if not len(new := np.flatnonzero(is_new)):
            return False
        planes = self._planes[:, new].T / self._scale
        entries = np.full_like(planes, -self._stretch)
        entries[:, :-1] = planes[:, 1:] * self._units[self._after]
        steepness = np.abs(entries).max(1) / self._stretch
        norms = self._stretch * np.minimum(steepness, np.maximum(_STEEP, np.sqrt(steepness)))
        self._model.add_cuts(entries / norms[:, None], -planes[:, 0] / norms)
        self._optimality, self._norms = np.concatenate([self._optimality, new]), np.concatenate([self._norms, norms])
        return True

    def _report(self, rows: Array, optima: Array) -> None:
        if not len(rows):
            return
        model, solutions, states, scale = self._model, self._solutions, self._states, self._scale
        width = len(self._units)
        x, reduced, duals = optima[:, :width], optima[:, width : 2 * width], optima[:, 2 * width :]
        within_bounds = np.minimum(np.maximum(x, model.lower), model.upper)
        solutions.x[rows] = (within_bounds * self._units)[:, : solutions.x.shape[1]]
        terms = x * model.costs
        solutions.cost[rows] = (terms.sum(1) + model.constant) * scale
        solutions.gross_cost[rows] = (np.abs(terms).sum(1) + abs(model.constant)) * scale
        # From the duals, by a linear program's duality. As the value less slope . state, it would lose digits.
        offsets = (duals * model.rhs[: duals.shape[1]]).sum(1) + (reduced * x)[:, states:].sum(1)
        solutions.offset[rows] = (offsets + model.constant) * scale
        solutions.slope[rows] = reduced[:, :states] * scale / self._units[:states]
        if self._batch.with_duals:
            solutions.duals[rows] = duals[:, : model.height] * scale / model.program.row_units
        of_cuts = -duals[:, model.height :]
        feasibility, optimality = of_cuts[:, : len(self._feasibility)], of_cuts[:, len(self._feasibility) :]
        into = solutions.feasibility_cuts, solutions.feasibility_duals
        _put_largest(self._feasibility, feasibility * scale / self._feasibility_norms, rows, *into)
        into = solutions.optimality_cuts, solutions.optimality_duals
        _put_largest(self._optimality, optimality / self._norms[: optimality.shape[1]], rows, *into)

    def _checked(self, status: int, i: int, low: list[float], high: list[float]) -> int:
        return FAILED if status == INFEASIBLE and not self._report_infeasible(i, low, high) else status

    def _report_infeasible(self, i: int, low: list[float], high: list[float]) -> bool:
        """Turn HiGHS's proof (Farkas) into a plane in the state, and return whether the proof holds."""
        program, solutions, states = self._model.explicit(), self._solutions, self._states
        _, exists, ray = self._model.highs.getDualRay()
        if not exists:  # HiGHS refuses a row of zeros that cannot hold before it pivots
            empty = abs(program.matrix).sum(1) == 0
            ray = 1.0 * (empty & (program.least > _TOLERANCE)) - (empty & (program.most < -_TOLERANCE))
        if not ray.any():
            return False
        weights = -ray / np.abs(ray).max()
        weights[np.abs(weights) <= _NOISE] = 0.0
        weights[self._model.height + len(self._feasibility) :] = 0.0  # a high cost-to-go meets any optimality cut
        combined = program.matrix.T @ weights
        combined[np.abs(combined) <= _NOISE] = 0.0
        lower, upper = np.append(low, program.lower[states:]), np.append(high, program.upper[states:])
        least = np.where(combined > 0, lower, np.where(combined < 0, upper, 0.0))
        most = np.where(weights > 0, program.most, np.where(weights < 0, program.least, 0.0))
        solutions.offset[i] = combined[states:] @ least[states:] - weights @ most
        solutions.slope[i] = combined[:states] / self._units[:states]
        of_cuts = weights[None, self._model.height :][:, : len(self._feasibility)]
        _put_largest(self._feasibility, of_cuts, np.array([i]), solutions.feasibility_cuts, solutions.feasibility_duals)
        return bool(solutions.offset[i] + combined[:states] @ least[:states] > 0)


def _by_node(batch: ProgramBatch) -> list[Array]:
    """The programs that share their data and node, in their order, so that chains stay whole."""
    order = np.lexsort((batch.node, batch.source))
    changes = (np.diff(batch.node[order]) != 0) | (np.diff(batch.source[order]) != 0)
    return np.split(order, 1 + np.flatnonzero(changes)) if len(order) else []


def _put_largest(cuts: Array, duals: Array, rows: Array, into_cuts: Array, into_duals: Array) -> None:
    """Fill the slots of these rows with the cuts whose `duals` (rows, cuts) are the largest, if they are positive."""
    if duals.size:
        order = np.argsort(-duals)[:, : into_cuts.shape[1]]
        largest = duals[np.arange(len(rows))[:, None], order]
        into_cuts[rows, : order.shape[1]] = np.where(largest > 0, cuts[order], NO_CUT)
        into_duals[rows, : order.shape[1]] = np.maximum(largest, 0.0)
