"""The paper's algorithms against plain transcriptions of its steps, and their settings and starts."""

import numpy as np
import pytest
import torch

import torchlattice as tl
from experiments.helpers.highs import highs_assignments
from tests.quantization import kinds
from tests.quantization.kinds import array, assert_solves, kind
from tests.quantization.solvers.paper.test_sqp_parts import Dense, K, L
from torchlattice.cli.settings import option
from torchlattice.quantization.solvers.paper.common import SolverRun

SOLVERS = [tl.Alternating, tl.ParametricDescent, tl.SQP]
CASE = kinds.clouds(2, 2, 6, count=15)
START = CASE["forwards"].mean(0) + 3 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [0.1, 0.2], [-0.2, -0.1]])


def linear_program(nodes):
    shares, costs = highs_assignments(CASE["samples"], CASE["forwards"], nodes, tight=True)
    return shares, costs.mean()


def test_algorithm_1_1_step_by_step():
    nodes, shares = START, linear_program(START)[0]
    for _ in range(2):
        counts, transitions = shares.sum((0, 1)), shares.mean(1)
        system = np.block([[np.diag(counts), transitions.T], [transitions, np.zeros((2, 2))]])
        sums = np.einsum("kji,kjv->iv", shares, CASE["samples"])
        nodes = np.linalg.solve(system, np.vstack([sums, CASE["forwards"]]))[:6]
        shares, value = linear_program(nodes)
    solution = tl.quantize(**CASE, start=START, solver=tl.Alternating(max_iterations=2, tolerance=1e-12))
    np.testing.assert_allclose(array(solution.nodes), nodes, atol=1e-7)
    assert (float(solution.objective), solution.status) == (pytest.approx(value), "iteration_limit")


def test_algorithm_1_2_step_by_step():
    lower, terms, beta, outcomes = START.min(0), 2 * 15, 1.0, set()
    nodes, (shares, value) = START, linear_program(START)
    while True:
        moved = np.maximum(lower, nodes - beta * np.einsum("kji,kjiv->iv", shares, nodes - CASE["samples"][:, :, None]))
        trial = linear_program(moved)
        outcomes.add(trial[1] - value < -1e-2 * value)
        if trial[1] - value < -1e-2 * value:
            nodes, (shares, value) = moved, trial
        elif beta > 0.05:
            beta /= 2
        else:
            break
    assert outcomes == {True, False}
    solver = tl.ParametricDescent(step=1.0 * terms, min_step=0.05 * terms, tolerance=1e-2)
    solution = tl.quantize(**CASE, lower=lower, start=START, solver=solver)
    np.testing.assert_allclose(array(solution.nodes), nodes, atol=1e-7)


def test_the_line_search_of_algorithm_2():
    dense = Dense(0)
    step = dense.step(np.eye(len(dense.flat)))
    free = step > dense.lower + 1e-9
    duals = np.linalg.lstsq(dense.rows.T[free], -(dense.gradient + step)[free], rcond=None)[0]
    penalty, case = abs(duals).max() + 2.5, dense.case

    def merit(x):
        shares, nodes = x[:18].reshape(K, L, 3), x[18:].reshape(3, 2) + case["forwards"].mean(0)
        violation = abs(shares.mean(1) @ nodes - case["forwards"]).sum()
        return K * L * kinds.distortion(case, nodes, shares) + penalty * violation

    beta, slope = 1.0, dense.gradient @ step - penalty * abs(dense.errors).sum()
    while merit(dense.flat + beta * step) > merit(dense.flat) + beta * slope / 2:
        beta /= 2
    assert beta < 1
    run = SolverRun(kinds.problem_of(case))
    x, _ = tl.SQP(penalty=2.5, max_iterations=1)._iterate(dense.model, dense.x, run)
    np.testing.assert_allclose(np.append(*map(array, x)), dense.flat + beta * step, atol=1e-4)
    assert K * L * run.history.iterates[0].merit_before == pytest.approx(merit(dense.flat), rel=1e-4)


def test_sqp_steps_where_the_costs_dwarf_the_identity():
    case = kinds.clouds(6, 3, 5, count=5)
    case["samples"] = case["forwards"][:, None] + 100 * (case["samples"] - case["forwards"][:, None])
    assert tl.quantize(**case, solver=tl.SQP(max_iterations=1, initial="explicit")).status == "iteration_limit"


def test_transitions_of_full_rank_pin_algorithm_1_1():
    case = kind("more parents than nodes")
    solution = tl.quantize(**case, solver=tl.Alternating())
    assert np.linalg.matrix_rank(array(solution.transitions)) == case["nodes"]
    assert [line.objective for line in solution.history] == pytest.approx([float(solution.objective)] * 4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_earlier_solution_is_taken_up_where_it_stopped(solver):
    earlier = tl.quantize(**CASE, solver=tl.SQP(max_iterations=2))
    later = tl.quantize(**CASE | {"nodes": None}, start=earlier, solver=solver(max_iterations=2))
    assert later.history[0].objective == pytest.approx(float(earlier.objective), rel=1e-12)
    assert later.objective < earlier.objective
    assert_solves(CASE, later)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_start_from_another_problem_or_with_fewer_nodes(solver):
    other = tl.quantize(**kinds.clouds(3, 2, 4, seed=5), solver=tl.Alternating(qp="torch", max_iterations=0))
    solution = tl.quantize(**CASE, start=other, solver=solver(max_iterations=1))
    assert_solves(CASE, solution)
    assert len(solution.nodes) > 4


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_seed_decides_and_inference_mode_does_not(solver):
    state = torch.get_rng_state()
    first = tl.quantize(**CASE, solver=solver(max_iterations=2))
    with torch.inference_mode():
        second = tl.quantize(**CASE, solver=solver(max_iterations=2))
    assert torch.equal(first.nodes, second.nodes)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("solver", SOLVERS)
def test_too_few_nodes(solver):
    with pytest.raises(tl.InfeasibleError, match="Use more nodes"):
        tl.quantize(**kinds.clouds(5, 3, 3), solver=solver())


@pytest.mark.parametrize(
    ("solver", "setting", "value"),
    [
        (tl.Alternating, "qp", "osqp"),
        (tl.Alternating, "tolerance", 0),
        (tl.Alternating, "tolerance", None),
        (tl.Alternating, "initial", "random"),
        (tl.ParametricDescent, "step", -1.0),
        (tl.ParametricDescent, "min_step", "small"),
        (tl.ParametricDescent, "max_iterations", 2.5),
        (tl.SQP, "hessian", "bfgs"),
        (tl.SQP, "penalty", float("nan")),
    ],
)
def test_bad_settings(solver, setting, value):
    with pytest.raises(tl.InputError, match=setting):
        solver(**{setting: value})


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("construction", ["paper", "matched"])
def test_a_short_lattice(solver, construction):
    process = tl.GeometricBrownian(spot=[30.0, 2.0], volatility=[0.2, 0.3], rate=0.03, dividend=0.0, dt=0.25)
    lattice = tl.build(process, 2, 5, samples=32, construction=construction, solver=solver(max_iterations=2))
    for stage in range(2):
        expected = array(lattice.transitions[stage] @ lattice.nodes[stage + 1])
        np.testing.assert_allclose(expected, array(lattice.nodes[stage]) * np.exp(0.03 * 0.25), rtol=1e-10)


@pytest.mark.parametrize(("name", "solver"), list(zip(["alternating", "parametric", "sqp"], SOLVERS, strict=True)))
def test_the_config_group_has_every_setting(name, solver):
    assert set(option("solver", name)) == {"name", *vars(solver())}
