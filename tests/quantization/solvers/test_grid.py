"""Every solver on every kind of problem."""

from itertools import pairwise

import pytest

import torchlattice as tl
from tests.quantization.kinds import KINDS, assert_solves, kind, needs_qpth

# Few iterations: what is tested here holds after any number of them.
SOLVERS = {
    "lagrangian": lambda: tl.AugmentedLagrangian(),
    "alternating-torch": lambda: tl.Alternating(qp="torch", max_iterations=2, initial="explicit"),
    "alternating-qpth": lambda: tl.Alternating(qp="qpth", max_iterations=1),
    "parametric": lambda: tl.ParametricDescent(step=2, max_iterations=2),
    "sqp-identity": lambda: tl.SQP(max_iterations=3),
    "sqp-exact": lambda: tl.SQP(hessian="exact", max_iterations=1, initial="explicit"),
}


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("solver", [pytest.param(key, marks=[needs_qpth] * ("qpth" in key)) for key in SOLVERS])
def test_grid(solver, name):
    case = kind(name)
    solution = tl.quantize(**case, solver=SOLVERS[solver]())
    assert_solves(case, solution)
    if solver == "lagrangian":
        assert 0 <= solution.stationarity < 0.02
        return

    history = solution.history
    assert float(solution.objective) == pytest.approx(history[-1].objective, rel=1e-9, abs=1e-12)
    assert history[-1].objective <= history[0].objective
    if solver.startswith("sqp"):
        assert all(line.merit_after <= line.merit_before for line in history[1:-1])
        assert len(history) > 2 or solution.status == "converged"
    else:
        assert all(later.objective <= earlier.objective for earlier, later in pairwise(history))
        assert all(line.residual < 1e-11 for line in history)
