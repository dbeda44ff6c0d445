"""The assignment step against HiGHS, and against its own duals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.helpers.highs import highs_assignments
from tests.quantization.kinds import KINDS, array, clouds, kind, metric, problem_of, started_kind, tensor
from torchlattice.quantization.problem import parent_costs
from torchlattice.quantization.programs import assignment
from torchlattice.quantization.programs.assignment import assign


def assert_optimal(case, nodes, oracle=True):
    problem = problem_of(case)
    found = assign(problem, tensor(nodes))
    solved, shares = array(found.solved), array(found.plan.dense())
    assert (array(found.infeasible) == ~solved).all()
    root = np.linalg.cholesky(metric(case))
    if oracle:
        origin = case["forwards"].mean(0)
        scaled = [(values - origin) @ root for values in (case["samples"], case["forwards"], nodes)]
        best = highs_assignments(*scaled, tight=True)[1]
        assert (solved == np.isfinite(best)).all()
        costs = array(parent_costs(problem, tensor(nodes), found.plan))
        np.testing.assert_allclose(costs[solved], best[solved], rtol=1e-8, atol=1e-9)

    for parent in np.flatnonzero(solved):
        forward = case["forwards"][parent]
        np.testing.assert_allclose(shares[parent].mean(0) @ nodes, forward, rtol=1e-10, atol=1e-10)
        assert ((shares[parent] > 0).sum(1) > 1).sum() <= len(forward)
        shifted = case["samples"][parent] + array(found.shifts[parent])
        distances = np.square((shifted[:, None] - nodes) @ root).sum(2)
        np.testing.assert_allclose((shares[parent] * distances).sum(1), distances.min(1), rtol=1e-8, atol=1e-8)
    return solved


@pytest.mark.parametrize("name", KINDS)
def test_every_kind_of_problem(name):
    case = kind(name)
    nodes = started_kind(name)[1]
    # HiGHS cannot hold 1e-8 with coefficients that are 1e10 apart; there the duals alone prove the optimum.
    assert assert_optimal(case, array(nodes), oracle=name != "unlike units, unscaled").all()


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 14), st.integers(1, 40))
def test_random_programs_some_of_them_infeasible(seed, dim, count, samples):
    nodes = 10 + 2 * np.random.default_rng(seed).normal(size=(count, dim))
    assert_optimal(clouds(3, dim, count, samples, seed), nodes)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 10))
def test_degenerate_programs_on_a_grid_of_integers(seed, dim, count):
    """Ties everywhere, repeated nodes and samples, flat hulls, and forwards at vertices and on edges."""
    random = np.random.default_rng(seed)
    nodes = random.integers(3, size=(count, dim)).astype(float)
    forwards = np.stack([nodes[0], (nodes[0] + nodes[-1]) / 2, nodes.mean(0)])
    case = {"samples": random.integers(3, size=(3, 12, dim)).astype(float), "forwards": forwards}
    assert assert_optimal(case, nodes).all()


@pytest.mark.parametrize(("gap", "feasible"), [(-1e-9, True), (0.0, True), (1e-14, True), (1e-9, False), (1.0, False)])
def test_a_forward_near_a_facet(gap, feasible):
    nodes = tensor([[0, 0], [1, 0], [0, 1], [0.2, 0.2]])
    case = {"samples": np.random.default_rng(0).random((1, 20, 2)), "forwards": [[0.3, 0.7 + gap]]}
    found = assign(problem_of(case), nodes)
    assert (bool(found.solved), bool(found.infeasible)) == (feasible, not feasible)


def test_blocks_of_parents_change_nothing(monkeypatch):
    problem, nodes = problem_of(clouds(5, 2, 9)), tensor(10 + 4 * np.random.default_rng(1).normal(size=(9, 2)))
    whole = assign(problem, nodes)
    monkeypatch.setattr(assignment, "_BLOCK", 600)
    np.testing.assert_allclose(array(assign(problem, nodes).plan.dense()), array(whole.plan.dense()), atol=1e-12)
