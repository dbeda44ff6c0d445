"""Each stage solver against SciPy's `linprog`, on single programs."""

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

import torchlattice as tl
from tests.decisions.problems import gas, load_blocks, store
from torchlattice.decisions.program import StageProgram
from torchlattice.decisions.solvers.choice import SOLVERS
from torchlattice.decisions.solvers.explicit import ExplicitProgram
from torchlattice.decisions.solvers.interface import INFEASIBLE, OPTIMAL, UNBOUNDED, CutTable, ProgramBatch
from torchlattice.decisions.solvers.scaling import scale_programs

STATES = 2


def random_case(seed, most_cuts=12):
    """Whole numbers make ties and degenerate vertices. Columns may be free, fixed or bounded on either side."""
    random = np.random.default_rng(seed)
    height, width, cuts = (
        random.integers(1, 7),
        2 * STATES + 1 + random.integers(1, 8),
        random.integers(most_cuts - 11, most_cuts),
    )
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
    program = StageProgram(
        STATES, rows, columns, equality, lower, upper, data, np.zeros(0, int), sparse.csr_array((0, 0))
    )
    planes = random.integers(-4, 5, (1, 1 + STATES, cuts)).astype(float)
    limits = random.integers(1, 3, (1, STATES)).astype(float), -random.integers(0, 6, (1, 1)).astype(float)
    table = CutTable(np.zeros(1, np.int64), planes, int(cuts), np.ones(1, bool), *limits)
    nodes, states = np.zeros(6, np.int64), random.integers(-3, 4, (3, STATES)).repeat(2, 0) + [[0], [0.125]] * 3
    batch = ProgramBatch(np.zeros((1, 0)), nodes, nodes, states, states, np.full(1, 0.9), table)
    return scale_programs([program], [batch.random_data], states[0])[0], batch


def by_linprog(program, table, state):
    entries, rhs, costs, (constant,) = program.data(np.zeros(0))
    matrix = sparse.coo_array((entries, (program.rows, program.columns)), (len(rhs), len(costs))).toarray()
    cuts = np.zeros((table.filled + 1, len(costs)))
    cuts[:, STATES : 2 * STATES] = np.vstack([table.planes[0, 1:].T, table.normals])
    cuts[:-1, 2 * STATES], costs[2 * STATES] = -1, 0.9
    bounds = np.column_stack([program.lower, program.upper])
    bounds[:STATES] = state[:, None]
    equal, offsets = program.equality, np.append(table.planes[0, 0], table.offsets)
    rows = np.vstack([matrix[~equal], cuts]), np.append(rhs[~equal], -offsets), matrix[equal], rhs[equal]
    if linprog(0 * costs, *rows, bounds).status:
        return INFEASIBLE, np.inf
    result = linprog(costs, *rows, bounds)
    return (UNBOUNDED, -np.inf) if result.status else (OPTIMAL, result.fun + constant)


def truths(program, batch):
    return map(np.array, zip(*(by_linprog(program.unscaled, batch.cuts, state) for state in batch.low), strict=True))


@pytest.mark.parametrize("solver", SOLVERS)
@settings(max_examples=80)
@given(seed=st.integers(0, 100_000), chained=st.booleans(), most_cuts=st.sampled_from([12, 400]))
def test_values_and_planes_are_right(solver, seed, chained, most_cuts):
    program, batch = random_case(seed, most_cuts)
    solved, states = SOLVERS[solver](program).solve(batch._replace(chained=chained, with_duals=True)), batch.low
    statuses, values = truths(program, batch)
    assert solved.status.tolist() == statuses.tolist()
    for i, status in enumerate(statuses):
        plane = solved.offset[i] + states @ solved.slope[i]
        if status == OPTIMAL:
            assert [solved.value[i], plane[i]] == pytest.approx([values[i]] * 2, abs=1e-8)
            assert (plane <= values + 1e-8).all()
            explicit, x = ExplicitProgram.of(program.unscaled, batch, i), solved.x[i]
            assert (explicit.least - 1e-8 <= explicit.matrix @ x).all() and x[:STATES] == pytest.approx(states[i])
            assert (explicit.matrix @ x <= explicit.most + 1e-8).all()
        elif status == INFEASIBLE:
            assert plane[i] > 0 and (plane[statuses != INFEASIBLE] <= 1e-8).all()
            assert solved.optimality_duals[i].sum() <= 1e-9


@settings(max_examples=40)
@given(seed=st.integers(0, 100_000))
def test_the_dense_simplex_finds_every_optimum_without_its_fallback(seed):
    program, batch = random_case(seed)
    statuses, _ = truths(program, batch)
    assert (SOLVERS["simplex"](program).pivot(batch).status == OPTIMAL).tolist() == (statuses == OPTIMAL).tolist()


@pytest.mark.parametrize("stage", [store, load_blocks])
def test_highs_keeps_one_model_for_each_stage(monkeypatch, stage):
    made, real = [], highspy.Highs
    monkeypatch.setattr(highspy, "Highs", lambda: made.append(1) or real())
    policy = tl.optimize(tl.build(gas(), 4, 5), stage, iterations=2, solver="highs")
    policy.simulate(tl.fresh_paths(gas(), 4, 10))
    assert len(made) == 5


@pytest.mark.parametrize("ending", ["lp", "mps"])
@pytest.mark.parametrize("slope", [1e-11, 1e12, 1e16])
def test_a_written_program_keeps_every_coefficient_of_a_flat_or_steep_cut(tmp_path, slope, ending):
    program, batch = random_case(0)
    cuts = batch.cuts._replace(planes=np.array([[[1.0], [slope], [-2 * slope]]]), filled=1)
    explicit = ExplicitProgram.of(program.unscaled, batch._replace(cuts=cuts), 0)
    explicit.write([f"v{column}" for column in range(len(explicit.costs))], tmp_path / f"program.{ending}")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(tmp_path / f"program.{ending}")) == highspy.HighsStatus.kOk
    _, columns, entries = highs.getRowEntries(highs.getNumRow() - 2)
    row = {highs.getColName(int(column))[1]: entry for column, entry in zip(columns, entries, strict=True)}
    assert [row["v2"] / -row["v4"], row["v3"] / -row["v4"]] == pytest.approx([slope, -2 * slope], rel=1e-12, abs=0)
