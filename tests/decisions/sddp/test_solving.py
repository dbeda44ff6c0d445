"""The compiled simplex method and HiGHS, each against SciPy's `linprog` on the unscaled program."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from torchlattice.decisions.sddp.program import Program
from torchlattice.decisions.sddp.solving import batches
from torchlattice.decisions.sddp.solving.highs import HighsProgram
from torchlattice.decisions.sddp.solving.records import INFEASIBLE, OPTIMAL, UNBOUNDED, Future, Requests
from torchlattice.decisions.sddp.solving.scaling import layouts

STATES = 2


def random_case(seed):
    """Whole numbers make ties and degenerate vertices. Columns may be free, fixed or bounded on either side."""
    random = np.random.default_rng(seed)
    height, width, cuts = random.integers(1, 7), 2 * STATES + 1 + random.integers(1, 8), random.integers(1, 12)
    matrix = random.integers(-2, 3, (height, width)) * (random.random((height, width)) < 0.6)
    costs = random.integers(-3, 4, width)
    lower = np.where(random.random(width) < 0.85, random.integers(-3, 1, width), -np.inf)
    upper = np.where(random.random(width) < 0.8, random.integers(0, 5, width), np.inf)
    matrix[:, 2 * STATES], costs[2 * STATES] = 0, 0
    for column in (*range(STATES), 2 * STATES):
        lower[column], upper[column] = -np.inf, np.inf
    rows, columns = np.nonzero(matrix)
    rhs, equality = random.integers(-2, 5, height), random.random(height) < 0.4
    data = np.concatenate([matrix[rows, columns], rhs, costs, [1.5]])
    program = Program(STATES, rows, columns, equality, lower, upper, data, np.zeros(0, int), sparse.csr_array((0, 0)))
    planes = random.integers(-4, 5, (1, 1 + STATES, cuts)).astype(float)
    limits = random.integers(1, 3, (1, STATES)).astype(float), -random.integers(0, 6, (1, 1)).astype(float)
    future = Future(planes, int(cuts), np.ones(1, bool), np.full(1, 0.9), *limits)
    return program, future, random.integers(-3, 4, (6, STATES)).astype(float)


def by_linprog(program, future, state):
    entries, rhs, costs, (constant,) = program.data(np.zeros(0))
    matrix = sparse.coo_array((entries, (program.rows, program.columns)), (len(rhs), len(costs))).toarray()
    cuts = np.zeros((future.cuts + 1, len(costs)))
    cuts[:, STATES : 2 * STATES] = np.vstack([future.planes[0, 1:].T, future.normals])
    cuts[:-1, 2 * STATES], costs[2 * STATES] = -1, 0.9
    bounds = np.column_stack([program.lower, program.upper])
    bounds[:STATES] = state[:, None]
    equal, offsets = program.equality, np.append(future.planes[0, 0], future.offsets)
    rows = np.vstack([matrix[~equal], cuts]), np.append(rhs[~equal], -offsets), matrix[equal], rhs[equal]
    if linprog(0 * costs, *rows, bounds).status:
        return INFEASIBLE, np.inf
    result = linprog(costs, *rows, bounds)
    return (UNBOUNDED, -np.inf) if result.status else (OPTIMAL, result.fun + constant)


@pytest.mark.parametrize("most_dense_rows", [batches.MOST_DENSE_ROWS, 0], ids=["simplex", "highs"])
@settings(max_examples=60)
@given(seed=st.integers(0, 100_000), chained=st.booleans())
def test_values_cuts_and_limits_are_right(most_dense_rows, seed, chained):
    program, future, states = random_case(seed)
    varied, nodes = np.zeros((1, 0)), np.zeros(len(states), np.int64)
    asked = Requests(varied, nodes, nodes, states, states, np.empty(0), np.empty((0, 0)))
    handed_on = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "MOST_DENSE_ROWS", most_dense_rows)
        patch.setattr(batches, "HighsProgram", lambda *case: handed_on.append(case[-1]) or HighsProgram(*case))
        solved = batches.solve_batch(layouts([program], [varied], states[0])[0], future, asked, chained)
    statuses, values = map(np.array, zip(*(by_linprog(program, future, state) for state in states), strict=True))
    assert solved.status.tolist() == statuses.tolist()
    assert not most_dense_rows or OPTIMAL not in statuses[handed_on]
    for i, status in enumerate(statuses):
        plane = solved.offset[i] + states @ solved.slope[i]
        if status == OPTIMAL:
            assert [solved.value[i], plane[i]] == pytest.approx([values[i]] * 2, abs=1e-8)
            assert (plane <= values + 1e-8).all()
        elif status == INFEASIBLE:
            assert plane[i] > 0 and (plane[statuses != INFEASIBLE] <= 1e-8).all()
