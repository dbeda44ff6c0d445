"""The node step and the two back ends of its QP layer."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import torchlattice as tl
from tests.quantization import kinds
from tests.quantization.kinds import BACK_ENDS, KINDS, array, kind, needs_qpth, tensor
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.programs.quadratic import QuadraticProgram, solve_by_active_set
from torchlattice.quantization.solvers.paper import qpth_layer
from torchlattice.quantization.solvers.paper.alternating import node_step
from torchlattice.quantization.solvers.paper.qpth_layer import solve_by_qpth

LAYERS = {"torch": solve_by_active_set, "qpth": solve_by_qpth}


def programs(seed, size=5, rows=2, batch=3):
    random = np.random.default_rng(seed)
    factor = random.normal(size=(batch, size, size))
    lower, upper = -random.uniform(0.05, 0.5, (batch, size)), random.uniform(0.05, 0.5, (batch, size))
    lower[:, 0], upper[0] = -np.inf, np.inf
    hessian = factor @ factor.transpose(0, 2, 1) / size + np.eye(size)
    normals = random.normal(size=(batch, rows, size))
    return QuadraticProgram(
        *map(tensor, (hessian, random.normal(size=(batch, size)), normals, np.zeros((batch, rows)), lower, upper))
    )


def tightly_bounded(full_metric):
    case = kinds.bounded(kinds.clouds(2, 2, 6, count=8), 0.4)
    return case | {"weights": [1.0, 2.0], "scale": kinds.covariance(2) if full_metric else [1.0, 3.0]}


@needs_qpth
@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(3, 12), st.integers(1, 3))
@example(498, 4, 3)  # qpth cycles at the first attempt
def test_the_layers_agree(seed, size, rows):
    program = programs(seed, size, rows)
    np.testing.assert_allclose(array(solve_by_qpth(program)), array(solve_by_active_set(program)), atol=1e-7, rtol=0)


@needs_qpth
@pytest.mark.parametrize("name", KINDS)
def test_the_node_steps_agree(name):
    problem, nodes, plan = kinds.started_kind(name)
    (ours, _), (theirs, used) = node_step(problem, nodes, plan, "torch"), node_step(problem, nodes, plan, "qpth")
    assert used == "qpth"
    assert float(((ours - theirs) @ problem.metric_root).abs().max()) < 1e-7


@pytest.mark.parametrize("qp", BACK_ENDS)
@pytest.mark.parametrize("full_metric", [False, True])
def test_the_node_step_matches_slsqp_where_bounds_are_active(qp, full_metric):
    case = tightly_bounded(full_metric)
    problem, nodes, plan = kinds.started(case)
    shares, (lower, upper) = array(plan.dense()), kinds.limits(case)
    best = minimize(
        lambda flat: kinds.distortion(case, flat.reshape(6, 2), shares),
        array(nodes).ravel(),
        method="SLSQP",
        jac="3-point",
        bounds=list(zip(np.tile(lower, 6), np.tile(upper, 6), strict=True)),
        constraints={
            "type": "eq",
            "fun": lambda flat: (shares.mean(1) @ flat.reshape(6, 2) - case["forwards"]).ravel(),
        },
        options={"ftol": 1e-15, "maxiter": 300},
    )
    found = array(node_step(problem, nodes, plan, qp)[0])
    assert (np.isclose(found, lower) | np.isclose(found, upper)).any()
    kinds.assert_feasible(case, found, shares.mean(1))
    assert kinds.distortion(case, found, shares) == pytest.approx(best.fun, rel=1e-9)


@pytest.mark.parametrize("qp", BACK_ENDS)
def test_gradcheck_of_the_layer_with_rows_shared_by_the_batch(qp):
    program = programs(1)
    found = LAYERS[qp](program)
    assert bool(((found == program.lower) | (found == program.upper)).any())

    def layer(half, linear, rows, targets, upper):
        shared = rows.expand(3, -1, -1)
        return LAYERS[qp](QuadraticProgram(half + half.mT, linear, shared, targets, program.lower, upper))

    inputs = (program.hessian / 2, program.linear, program.rows[0], program.targets, program.upper.clamp_max(9))
    with torch.device("cpu"):
        assert torch.autograd.gradcheck(layer, [part.clone().requires_grad_() for part in inputs], fast_mode=True)


@pytest.mark.parametrize("qp", BACK_ENDS)
@pytest.mark.parametrize("full_metric", [False, True])
def test_gradcheck_of_the_node_step(qp, full_metric):
    case = tightly_bounded(full_metric)
    problem, nodes, plan = kinds.started(case)
    shares = 0.9 * plan.dense() + 0.1 / 6
    problem = replace(problem, forwards=shares.mean(1) @ nodes)

    def layer(samples, forwards, weights, shares):
        moved = replace(problem, samples=samples, forwards=forwards, weights=weights)
        found, used = node_step(moved, nodes, TransportPlan.from_dense(shares), qp)
        assert used == qp
        return found

    inputs = [part.clone().requires_grad_() for part in (problem.samples, problem.forwards, problem.weights, shares)]
    with torch.device("cpu"):
        assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)


@needs_qpth
def test_qpth_in_several_threads():
    batch = [programs(seed, size=4 + seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        for program, found in zip(batch, pool.map(solve_by_qpth, batch), strict=True):
            np.testing.assert_allclose(array(found), array(solve_by_active_set(program)), atol=1e-7)


@needs_qpth
@pytest.mark.parametrize("wrong", [np.nan, 0.0, 0.3])
def test_a_silent_failure_of_qpth_is_caught_and_reported(monkeypatch, wrong):
    monkeypatch.setattr("qpth.qp.QPFunction", lambda **_: lambda *inputs: torch.full_like(inputs[1], wrong))
    case = kind("fewer parents than nodes")
    solution = tl.quantize(**case, solver=tl.Alternating(qp="qpth", max_iterations=1))
    kinds.assert_solves(case, solution)
    assert solution.solver == "alternating (torch)"


def test_without_qpth(monkeypatch):
    monkeypatch.setattr(qpth_layer, "find_spec", lambda name: None)
    assert tl.quantize(**kind("one parent"), solver=tl.Alternating()).solver == "alternating (torch)"
    with pytest.raises(tl.InputError, match=r"torchlattice\[qpth\]"):
        tl.Alternating(qp="qpth")


@needs_qpth
def test_qpth_is_the_default_where_installed(capsys):
    assert tl.quantize(**kind("one parent"), solver=tl.Alternating()).solver == "alternating (qpth)"
    assert capsys.readouterr().out == ""
