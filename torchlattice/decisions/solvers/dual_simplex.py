"""A dual simplex method for small programs with many cuts, compiled by Numba. Start at `solve_chains`.

It keeps the basis's inverse as a dense matrix, takes the leaving row by steepest edge, and flips bounds in its ratio
test (Koberstein, "The dual simplex method, techniques for a fast and stable implementation", 2005). Two things suit it
to SDDP:

- Only a few cuts are rows at any time, in slots. When the rows hold, the most violated cut replaces a slack one.
- A column that lacks the bound that its reduced cost asks for is put far away, so every basis is dual feasible and no
  first phase is needed. One that ends there suggests that the program is unbounded.

An answer counts only when the residuals, computed afresh from the data, show it to be right. Otherwise it is FAILED.
"""

import numpy as np

from torchlattice.decisions.program import Array
from torchlattice.decisions.solvers.interface import (
    FAILED,
    INFEASIBLE,
    NO_CUT,
    OPTIMAL,
    UNBOUNDED,
    CutTable,
    ProgramBatch,
    Solutions,
)
from torchlattice.decisions.solvers.workspace import SimplexLayout, SimplexMemory
from torchlattice.runtime.compiled import cached, inlined, inner, next_ticket

_TOLERANCE = 1e-10  # of bounds and reduced costs, in scaled units
_ROUNDING = 1e-14  # times the largest value or dual, on top of that
_LOOSE = 1000  # times the tolerance: a smaller infeasibility is rounding, as when a state lies on a cut
_LEAST_PIVOT = 1e-9
_FAR = 1e5  # times the program's largest number, among those that are not huge
_HUGE = 1e9  # rounding in larger values would swamp the small ones, so an answer that has any is left to HiGHS
_REFINEMENTS = 3  # an inverse that needs more has lost too many digits
_STEPS_PER_ROW = 40  # more than this is cycling

# Which way a column may move. A basic or fixed one is HELD, and a FREE one has no bound and stands at zero.
_DOWN, _HELD, _UP, _FREE = -1, 0, 1, 2


@cached
def solve_chains(
    starts: Array, tickets: Array, lp: SimplexLayout, batch: ProgramBatch, w: SimplexMemory, solutions: Solutions
) -> None:
    """Solve chains until the threads have taken all. A chain, between two `starts`, shares its data and node.

    A chain begins from the slacks' basis, so its answers depend on nothing that came before it.
    """
    for _ in starts:
        chain = next_ticket(tickets)
        if chain >= len(starts) - 1:
            return
        warm = False
        for i in range(starts[chain], starts[chain + 1]):
            while True:
                _pose(i, warm, lp, batch, w)
                status = _solve(i, lp, batch.cuts, batch.cuts.owners[batch.node[i]], w, solutions)
                if status != FAILED or not warm:
                    break
                warm = False
            solutions.status[i] = status
            if status == OPTIMAL:
                _report(i, lp, batch.cuts.filled, w, solutions)
            warm = status in (OPTIMAL, INFEASIBLE)


@inner
def _pose(i: int, warm: bool, lp: SimplexLayout, batch: ProgramBatch, w: SimplexMemory) -> None:
    states, owner = lp.states, batch.cuts.owners[batch.node[i]]
    if not warm:
        for k in range(len(lp.varying)):
            w.data[lp.varying[k]] = batch.random_data[batch.source[i], k] * lp.factors[k]
    weight = batch.weight[i] if len(batch.weight) else 1.0
    for j in range(len(w.x)):
        w.costs[j] = weight * w.own_costs[j]
        w.lower[j] = lp.lower[j]
        w.upper[j] = lp.upper[j]
    w.costs[2 * states] = weight * batch.discount[batch.node[i]]
    for j in range(2 * states if len(batch.prices) else 0):
        w.costs[j] += batch.prices[i, j] * lp.column_units[j] / lp.objective_scale
    for j in range(states):
        w.lower[j] = batch.low[i, j] / lp.column_units[j]
        w.upper[j] = batch.high[i, j] / lp.column_units[j]
    if not batch.cuts.has_cuts[owner]:
        w.lower[2 * states] = w.upper[2 * states] = 0.0
    if not warm:
        _start(lp, batch.cuts, owner, w)


@inner
def _start(lp: SimplexLayout, cuts: CutTable, owner: int, w: SimplexMemory) -> None:
    """The slacks' basis; and the cost-to-go in it, on the cut that would bind if the state stayed as it is."""
    states, height, own = lp.states, len(w.basis), len(lp.column_units)
    for j in range(len(w.x)):
        w.x[j] = 0.0
        w.position[j] = j - own if j >= own else -1
    for i in range(height):
        w.basis[i] = own + i
        w.duals[i] = 0.0
        for k in range(height):
            w.inverse[i, k] = 0.0
        w.inverse[i, i] = 1.0
    for slot in range(len(w.loaded)):
        row = len(lp.row_units) + slot
        w.loaded[slot] = NO_CUT
        w.rhs[row] = 0.0
        for k in range(lp.row_starts[row], lp.row_starts[row + 1] - 1):
            w.entries[k] = 0.0
    if cuts.has_cuts[owner]:
        for j in range(states):
            if np.isfinite(w.lower[j]):
                w.x[states + j] = w.lower[j] * lp.column_units[j] / lp.column_units[states + j]
        _load(_highest_cut(lp, cuts, owner, w), 0, lp, cuts, owner, w)
        _enter_column(2 * states, lp, w)
        _exchange(len(lp.row_units), 2 * states, w)


@inner
def _solve(i: int, lp: SimplexLayout, cuts: CutTable, owner: int, w: SimplexMemory, solutions: Solutions) -> int:
    """Pivot until nothing is violated, and compute the values and duals afresh; until that finds no fault."""
    fresh = stranded = pivoted = False
    for _ in range(_STEPS_PER_ROW * len(w.basis)):
        if not fresh:
            if not _refine_duals(lp, w):
                return FAILED
            stranded = _place_nonbasic(w)
            if not _refine_values(lp, w):
                return FAILED
            fresh, pivoted = True, False
        row = _leaving_row(w)
        if row < 0:
            if _load_violated(lp, cuts, owner, w):
                continue
            if not pivoted:
                return UNBOUNDED if stranded else FAILED if w.tolerances[0] > _ROUNDING * _HUGE else OPTIMAL
            fresh = False
            continue
        left = _pivot(row, lp, w)
        if left == 0:
            pivoted = True
        elif pivoted:
            fresh = False
        elif abs(left) > _LOOSE * w.tolerances[0]:
            return _report_infeasible(i, row, left, lp, cuts.filled, w, solutions)
        else:
            w.lower[w.basis[row]] += min(left, 0.0)
            w.upper[w.basis[row]] += max(left, 0.0)
    return FAILED


@inner
def _refine_duals(lp: SimplexLayout, w: SimplexMemory) -> bool:
    """Compute the reduced costs from the duals, and correct those until the basic columns' are zero."""
    height = len(w.basis)
    for attempt in range(_REFINEMENTS):
        for j in range(len(w.x)):
            w.reduced[j] = w.costs[j]
        size = error = 0.0
        for i in range(height):
            dual = w.duals[i]
            if dual != 0:
                size = max(size, abs(dual))
                for k in range(lp.row_starts[i], lp.row_starts[i + 1]):
                    w.reduced[lp.columns[k]] -= dual * w.entries[k]
        for p in range(height):
            error += abs(w.reduced[w.basis[p]])
        w.tolerances[1] = _TOLERANCE + _ROUNDING * size
        if error <= w.tolerances[1] * (0.1 if attempt == 0 else height):
            return True
        for p in range(height):
            wrong = w.reduced[w.basis[p]]
            if wrong != 0:
                for i in range(height):
                    w.duals[i] += wrong * w.inverse[p, i]
    return False


@inner
def _place_nonbasic(w: SimplexMemory) -> bool:
    """Put each nonbasic column at the bound that its reduced cost asks for. Return whether any has no such bound."""
    far = 0.0
    for j in range(len(w.x)):
        lower, upper, reduced = w.lower[j], w.upper[j], w.reduced[j]
        if w.position[j] >= 0:
            w.side[j] = _HELD
        elif lower == upper:
            w.side[j] = _HELD
            w.x[j] = lower
        elif abs(reduced) > w.tolerances[1]:
            w.side[j] = _UP if reduced > 0 else _DOWN
            w.x[j] = lower if reduced > 0 else upper
            if np.isinf(w.x[j]):
                far = far or _far(w)
                w.x[j] = -w.side[j] * far
        elif lower < -_HUGE and upper > _HUGE:
            w.side[j] = _FREE
            w.x[j] = 0.0
        elif (w.x[j] == upper and upper < _HUGE) or (lower < -_HUGE and upper <= _HUGE):
            w.side[j] = _DOWN
            w.x[j] = upper
        else:
            w.side[j] = _UP
            w.x[j] = lower
    return far > 0


@inner
def _far(w: SimplexMemory) -> float:
    largest = 1.0
    for numbers in (w.lower, w.upper, w.rhs):
        for number in numbers:
            if abs(number) < _HUGE:
                largest = max(largest, abs(number))
    return _FAR * largest


@inner
def _refine_values(lp: SimplexLayout, w: SimplexMemory) -> bool:
    """Correct the basic values until the rows hold."""
    height, own = len(w.basis), len(lp.column_units)
    for attempt in range(_REFINEMENTS):
        size = error = 0.0
        for i in range(height):
            left = w.rhs[i]
            for k in range(lp.row_starts[i], lp.row_starts[i + 1]):
                left -= w.entries[k] * w.x[lp.columns[k]]
            w.residual[i] = left
            j = w.basis[i]
            size = max(size, abs(w.x[j]) * (j < own and j != 2 * lp.states))
            if w.position[own + i] < 0:
                size = max(size, abs(w.rhs[i]))
                error += abs(left)
            else:  # a row that does not bind may have a huge side, whose rounding harms nothing
                error += max(abs(left) - _ROUNDING * abs(w.rhs[i]), 0.0)
        w.tolerances[0] = _TOLERANCE + _ROUNDING * size
        if error <= w.tolerances[0] * (0.1 if attempt == 0 else height):
            return True
        _absorb_residual(w)
    return False


@inner
def _absorb_residual(w: SimplexMemory) -> None:
    for p in range(len(w.basis)):
        change = 0.0
        for i in range(len(w.basis)):
            change += w.inverse[p, i] * w.residual[i]
        w.x[w.basis[p]] += change


@inner
def _leaving_row(w: SimplexMemory) -> int:
    best, steepest = -1, 0.0
    for p in range(len(w.basis)):
        j = w.basis[p]
        excess = max(w.lower[j] - w.x[j], w.x[j] - w.upper[j])
        if excess > w.tolerances[0]:
            length = 0.0
            for i in range(len(w.basis)):
                length += w.inverse[p, i] * w.inverse[p, i]
            if excess * excess > steepest * length:
                best, steepest = p, excess * excess / length
    return best


@inner
def _pivot(row: int, lp: SimplexLayout, w: SimplexMemory) -> float:
    """Take the column at position `row` to its bound, and return 0; or else by how much it must stay above it."""
    height, leaving = len(w.basis), w.basis[row]
    sign = 1.0 if w.x[leaving] > w.upper[leaving] else -1.0
    target = w.upper[leaving] if sign > 0 else w.lower[leaving]
    for j in range(len(w.x)):
        w.pivot_row[j] = 0.0
    for i in range(height):
        factor = w.inverse[row, i]
        if factor != 0:
            for k in range(lp.row_starts[i], lp.row_starts[i + 1]):
                w.pivot_row[lp.columns[k]] += factor * w.entries[k]

    entering, first_flip, end, left = _ratio_test(sign, sign * (w.x[leaving] - target), w)
    if entering < 0:
        return sign * left
    if first_flip < end:
        _flip(first_flip, end, lp, w)
    step = w.reduced[entering] / w.pivot_row[entering]
    for j in range(len(w.x)):
        w.reduced[j] -= step * w.pivot_row[j]
    for i in range(height):
        w.duals[i] += step * w.inverse[row, i]

    _enter_column(entering, lp, w)
    move = (w.x[leaving] - target) / w.pivot_column[row]
    for p in range(height):
        w.x[w.basis[p]] -= move * w.pivot_column[p]
    w.x[entering] += move
    w.x[leaving] = target
    w.side[entering] = _HELD
    w.side[leaving] = _HELD if w.lower[leaving] == w.upper[leaving] else _DOWN if sign > 0 else _UP
    _exchange(row, entering, w)
    return 0.0


@inner
def _ratio_test(sign: float, excess: float, w: SimplexMemory) -> tuple[int, int, int, float]:
    """Return the entering column or -1, the range of `candidates` that flip first, and the excess that they leave.

    Candidates are passed in groups whose ratios tie within the tolerance, and the largest pivot of a group enters.
    """
    count = 0
    for j in range(len(w.x)):
        pull = abs(w.pivot_row[j]) if w.side[j] == _FREE else sign * w.pivot_row[j] * w.side[j]
        w.candidates[count] = j
        count += pull > _LEAST_PIVOT
    end = count
    for c in range(count):
        j = w.candidates[c]
        w.ratios[c] = max(sign * w.reduced[j] / w.pivot_row[j], 0.0)
    while count:
        least = 0
        for c in range(1, count):
            least = c if w.ratios[c] < w.ratios[least] else least
        # The margin is that of a pivot of 1, or of the first one's if that is larger.
        reach = w.ratios[least] + 0.1 * w.tolerances[1] / max(abs(w.pivot_row[w.candidates[least]]), 1.0)
        rest, entering, largest, absorbed = count, -1, 0.0, 0.0
        for c in range(count - 1, -1, -1):
            if w.ratios[c] <= reach:
                j = w.candidates[c]
                pull = abs(w.pivot_row[j])
                absorbed += pull * (w.upper[j] - w.lower[j])
                if pull >= largest:
                    entering, largest = j, pull
                rest -= 1
                w.candidates[c], w.candidates[rest] = w.candidates[rest], j
                w.ratios[c] = w.ratios[rest]
        if absorbed >= excess - w.tolerances[0]:
            return entering, count, end, excess
        excess -= absorbed
        count = rest
    return -1, 0, end, excess


@inner
def _flip(first: int, end: int, lp: SimplexLayout, w: SimplexMemory) -> None:
    for i in range(len(w.basis)):
        w.residual[i] = 0.0
    for c in range(first, end):
        j = w.candidates[c]
        other = w.upper[j] if w.side[j] == _UP else w.lower[j]
        for k in range(lp.column_starts[j], lp.column_starts[j + 1]):
            w.residual[lp.rows[k]] -= w.entries[lp.places[k]] * (other - w.x[j])
        w.x[j] = other
        w.side[j] = -w.side[j]
    _absorb_residual(w)


@inner
def _enter_column(j: int, lp: SimplexLayout, w: SimplexMemory) -> None:
    for p in range(len(w.basis)):
        w.pivot_column[p] = 0.0
    for k in range(lp.column_starts[j], lp.column_starts[j + 1]):
        entry, i = w.entries[lp.places[k]], lp.rows[k]
        for p in range(len(w.basis)):
            w.pivot_column[p] += w.inverse[p, i] * entry


@inner
def _exchange(row: int, entering: int, w: SimplexMemory) -> None:
    height = len(w.basis)
    for i in range(height):
        w.residual[i] = w.inverse[row, i] / w.pivot_column[row]
    for p in range(height):
        factor = w.pivot_column[p]
        if factor != 0:
            for i in range(height):
                w.inverse[p, i] -= factor * w.residual[i]
    for i in range(height):
        w.inverse[row, i] = w.residual[i]
    w.position[w.basis[row]] = -1
    w.position[entering] = row
    w.basis[row] = entering


@inner
def _load_violated(lp: SimplexLayout, cuts: CutTable, owner: int, w: SimplexMemory) -> bool:
    """Put the most violated cut, of feasibility first, into the slackest slot. Return False if it is there already."""
    states, own = lp.states, len(lp.column_units) + len(lp.row_units)
    cut, worst = NO_CUT, w.tolerances[0]
    for f in range(len(cuts.normals)):
        excess, norm = cuts.offsets[owner, f], 0.0
        for j in range(states):
            entry = cuts.normals[f, j] * lp.column_units[states + j]
            excess += entry * w.x[states + j]
            norm = max(norm, abs(entry))
        if excess > worst * norm and not _is_loaded(cuts.filled + f, w):
            cut, worst = cuts.filled + f, excess / norm
    if cut == NO_CUT:
        if not cuts.has_cuts[owner]:
            return False
        cut = _highest_cut(lp, cuts, owner, w)
        if w.heights[cut] <= w.x[2 * states] * lp.objective_scale or _is_loaded(cut, w):
            return False
    slot, slackest = 0, -np.inf
    for k in range(len(w.loaded)):
        slack = np.inf if w.loaded[k] == NO_CUT else w.x[own + k]
        if w.position[own + k] >= 0 and slack > slackest:
            slot, slackest = k, slack
    _load(cut, slot, lp, cuts, owner, w)
    return w.x[own + slot] < -w.tolerances[0]


@inner
def _is_loaded(cut: int, w: SimplexMemory) -> bool:
    found = False
    for other in w.loaded:
        found |= other == cut
    return found


@inner
def _highest_cut(lp: SimplexLayout, cuts: CutTable, owner: int, w: SimplexMemory) -> int:
    for k in range(cuts.filled):
        w.heights[k] = cuts.planes[owner, 0, k]
    for j in range(lp.states):
        level = w.x[lp.states + j] * lp.column_units[lp.states + j]
        for k in range(cuts.filled):
            w.heights[k] += cuts.planes[owner, 1 + j, k] * level
    best, highest = 0, -np.inf
    for k in range(cuts.filled):
        if w.heights[k] > highest:
            best, highest = k, w.heights[k]
    return best


@inner
def _load(cut: int, slot: int, lp: SimplexLayout, cuts: CutTable, owner: int, w: SimplexMemory) -> None:
    """Write a cut into a slot whose slack is basic, which changes the inverse in that slack's row alone."""
    states, row = lp.states, len(lp.row_units) + slot
    first, slack = np.int64(lp.row_starts[row]), len(lp.column_units) + row
    is_optimality = cut < cuts.filled
    norm = lp.objective_scale if is_optimality else 0.0
    w.entries[first + states] = -norm
    for j in range(states):
        slope = cuts.planes[owner, 1 + j, cut] if is_optimality else cuts.normals[cut - cuts.filled, j]
        w.entries[first + j] = slope * lp.column_units[states + j]
        norm = max(norm, abs(w.entries[first + j]))
    norm = norm or 1.0
    w.loaded[slot] = cut
    w.norms[slot] = norm
    w.rhs[row] = -(cuts.planes[owner, 0, cut] if is_optimality else cuts.offsets[owner, cut - cuts.filled]) / norm

    p = w.position[slack]
    for i in range(len(w.basis)):
        w.inverse[p, i] = 0.0
    w.inverse[p, row] = 1.0
    w.x[slack] = w.rhs[row]
    w.lower[slack] = 0.0
    for j in range(states + 1):
        w.entries[first + j] /= norm
        entry, other = w.entries[first + j], w.position[states + j]
        w.x[slack] -= entry * w.x[states + j]
        if other >= 0:
            for i in range(len(w.basis)):
                w.inverse[p, i] -= entry * w.inverse[other, i]


@inner
def _report(i: int, lp: SimplexLayout, filled: int, w: SimplexMemory, solutions: Solutions) -> None:
    cost = w.own_costs[len(w.x)]
    gross_cost = abs(cost)
    for j in range(len(lp.column_units)):
        cost += w.own_costs[j] * w.x[j]
        gross_cost += abs(w.own_costs[j] * w.x[j])
    for j in range(solutions.x.shape[1]):
        solutions.x[i, j] = min(max(w.x[j], lp.lower[j]), lp.upper[j]) * lp.column_units[j]
    offset = w.own_costs[len(w.x)]
    for row in range(len(w.basis)):
        offset += w.duals[row] * w.rhs[row] * (w.position[len(lp.column_units) + row] < 0)
    for j in range(lp.states, len(lp.column_units)):
        offset += w.reduced[j] * w.x[j] * (w.position[j] < 0)
    solutions.offset[i] = offset * lp.objective_scale
    solutions.cost[i] = cost * lp.objective_scale
    solutions.gross_cost[i] = gross_cost * lp.objective_scale
    for j in range(lp.states):
        solutions.slope[i, j] = w.reduced[j] * lp.objective_scale / lp.column_units[j]
    for row in range(solutions.duals.shape[1]):
        solutions.duals[i, row] = w.duals[row] * lp.objective_scale / lp.row_units[row]
    for slot in range(len(w.loaded)):
        if w.position[len(lp.column_units) + len(lp.row_units) + slot] < 0:
            dual = max(-w.duals[len(lp.row_units) + slot], 0.0) * lp.objective_scale / w.norms[slot]
            _report_cut(i, slot, w.loaded[slot], dual, filled, solutions)


@inner
def _report_infeasible(
    i: int, row: int, left: float, lp: SimplexLayout, filled: int, w: SimplexMemory, solutions: Solutions
) -> int:
    """The pivot row is a proof of it (Farkas), if the inverse is sound and no column is held back by a far bound."""
    for j in range(len(w.x)):
        far = w.side[j] != _HELD and w.x[j] != w.lower[j] and w.x[j] != w.upper[j]
        if (far or w.position[j] >= 0) and abs(w.pivot_row[j] - (w.position[j] == row)) > _LEAST_PIVOT:
            return FAILED
    if w.tolerances[0] > _ROUNDING * _HUGE:
        return FAILED
    sign = np.sign(left)
    solutions.offset[i] = abs(left)
    for j in range(lp.states):
        noise = abs(w.pivot_row[j]) <= _LEAST_PIVOT
        solutions.slope[i, j] = 0.0 if noise else -sign * w.pivot_row[j] / lp.column_units[j]
        solutions.offset[i] -= solutions.slope[i, j] * w.x[j] * lp.column_units[j]
    for slot in range(len(w.loaded)):
        if w.loaded[slot] != NO_CUT:
            _report_cut(i, slot, w.loaded[slot], abs(w.inverse[row, len(lp.row_units) + slot]), filled, solutions)
    return INFEASIBLE


@inlined
def _report_cut(i: int, slot: int, cut: int, dual: float, filled: int, solutions: Solutions) -> None:
    if cut < filled:
        solutions.optimality_cuts[i, slot], solutions.optimality_duals[i, slot] = cut, dual
    else:
        solutions.feasibility_cuts[i, slot], solutions.feasibility_duals[i, slot] = cut - filled, dual
