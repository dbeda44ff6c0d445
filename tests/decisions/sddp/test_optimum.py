"""The bound against optima that are known by other means."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchlattice as tl
from tests.decisions.sddp.problems import RandomProblem, exact_store, gas, prices, risks, store, tree_optimum
from torchlattice.decisions.sddp.solving import batches


@settings(max_examples=30)
@given(seed=st.integers(0, 10_000), strict=st.booleans(), risk=risks)
@example(seed=28, strict=True, risk=None)  # infeasible, which only feasibility cuts in three states can show
def test_the_bound_is_the_optimum_of_the_whole_tree(seed, strict, risk):
    problem = RandomProblem(seed, strict)
    optimum = tree_optimum(problem.lattice, problem.stage, problem.discount, risk)
    if optimum is None:
        with pytest.raises(tl.InfeasibleError):
            problem.solve(risk)
    else:
        policy = problem.solve(risk)
        assert (policy.status, policy.value.item()) == ("converged", pytest.approx(optimum, rel=1e-6))


@pytest.mark.parametrize("seed", [4, 15, 22])
@pytest.mark.parametrize("solver", ["simplex", "highs"])
def test_feasibility_cuts_across_several_states_lead_to_the_optimum(seed, solver, monkeypatch):
    if solver == "highs":
        monkeypatch.setattr(batches, "MOST_DENSE_ROWS", 0)
    problem, risk = RandomProblem(seed, strict=True), tl.CVaR(0.4, 0.7)
    policy = problem.solve(risk)
    assert any((np.count_nonzero(stage.cuts.normals, axis=1) > 1).any() for stage in policy._model.stages)
    assert policy.value.item() == pytest.approx(tree_optimum(problem.lattice, problem.stage, problem.discount, risk))


@pytest.mark.parametrize(("quantity", "money"), [(1e7, 1e-3), (1e-4, 1e7), (1e6, 1e6), (1e-5, 1e-5)])
def test_units_do_not_matter(quantity, money):
    plain, scaled = RandomProblem(15, strict=True), RandomProblem(15, True, quantity, money)
    assert scaled.solve().value.item() == pytest.approx(quantity * money * plain.solve().value.item(), rel=1e-7, abs=0)


def test_a_tiny_cost_decides_beside_a_huge_one():
    def stage(s):
        level = s.state("level", initial=0, lower=0, upper=1e9)
        bought, unmet = cp.Variable(bounds=[0, 1e9]), cp.Variable(nonneg=True)
        cost = 1e-4 * s.value("gas") * bought + 1e7 * unmet + 1e-5 * level.after
        return cp.Problem(cp.Minimize(cost), [level.after == level.before + bought + unmet - 2])

    optimum = tree_optimum(prices(), stage)
    assert tl.optimize(prices(), stage, tolerance=1e-8).value.item() == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("huge", [1e12, 1e15, 1e19, 1e30])
@pytest.mark.parametrize("size", [1.0, 1e-4])
def test_a_huge_number_for_no_bound_changes_nothing(huge, size):
    def stage(s, most=huge):
        level = s.state("level", initial=20 * size, lower=0, upper=most)
        bought, sold = cp.Variable(bounds=[0, most]), cp.Variable(bounds=[0, 50 * size])
        limits = [level.after == level.before + bought - sold, bought + 0.5 * level.before <= most]
        return cp.Problem(cp.Maximize(s.value("gas") * (sold - bought) - 0.2 * (sold + bought)), limits)

    optimum = tree_optimum(prices(), lambda s: stage(s, 1000 * size))
    assert tl.optimize(prices(), stage, tolerance=1e-8).value.item() == pytest.approx(optimum, rel=1e-7)


def test_a_store_is_worth_what_backward_induction_says():
    lattice = tl.build(gas(), 8, 8)

    def discount(values, t):
        return 1 - values[:, 0] / 2000

    policy = tl.optimize(lattice, store, discount=discount, tolerance=1e-7)
    assert policy.value.item() == pytest.approx(exact_store(lattice, discount).item(), rel=1e-7)


def test_each_step_may_have_its_own_risk():
    risk = [tl.CVaR(0.3), None, tl.CVaR(0.5, 0.5)]
    found = tl.optimize(prices(), store, risk=risk, tolerance=1e-8).value.item()
    assert found == pytest.approx(tree_optimum(prices(), store, risk=risk))
    assert found < tl.optimize(prices(), store).value.item() - 1


def test_a_problem_may_have_no_state():
    def stage(s):
        taken = cp.Variable(bounds=[0, 1], name="taken")
        return cp.Problem(cp.Maximize((s.value("gas") - 30) * taken))

    lattice = prices()
    policy = tl.optimize(lattice, stage)
    calls = sum(tl.european(lattice, lambda values, t: (values[:, 0] - 30).relu(), stage=t) for t in range(4))
    assert policy.value.item() == pytest.approx(calls.item())
    assert policy.decide(2, [31.0]) == {"taken": 1.0}


def test_a_node_that_cannot_be_reached_may_be_infeasible():
    lattice = tl.Lattice(nodes=[[1.0], [2.0, -5.0]], transitions=[[[1.0, 0.0]]], names=["most"])

    def stage(s):
        taken = cp.Variable(nonneg=True)
        return cp.Problem(cp.Maximize(taken), [taken <= s.value("most")])

    assert tl.optimize(lattice, stage).value.item() == pytest.approx(3)


def test_a_given_bound_serves_where_none_can_be_derived():
    def stage(s, penalty=4):
        position, fee = s.state("position", initial=0), cp.Variable(bounds=[0, 1])
        gain = s.value(lambda values, t: values[:, 0] - 28) * position.before - fee
        return cp.Problem(cp.Maximize(gain - penalty * cp.pos(cp.abs(position.before) - 5000)))

    lattice = tl.Lattice(nodes=[[30.0], [20.0, 40.0]], transitions=[[[0.5, 0.5]]], names=["gas"])
    with pytest.raises(tl.InputError, match=r"Stage 0, node 0 is unbounded.*pass bound="):
        tl.optimize(lattice, stage)
    for right_or_somewhat_wrong in (1e6, 1e3):
        assert tl.optimize(lattice, stage, bound=right_or_somewhat_wrong).value.item() == pytest.approx(10_000)
    with pytest.raises(tl.InputError, match="Either the problem is unbounded, or the bound is wrong"):
        tl.optimize(lattice, lambda s: stage(s, penalty=1), bound=1e6)


def test_a_fair_lattice_promises_a_trader_nothing():
    def stage(s):
        held = s.state("held", initial=0, lower=-1, upper=1)
        return cp.Problem(cp.Maximize(s.value("x0") * (held.before - held.after)), [held.after == 0] * s.last)

    policy = tl.optimize(tl.build(tl.GeometricBrownian([100.0], [0.3], dt=0.1, names=["x0"]), 6, 10), stage)
    assert (policy.status, policy.value.item()) == ("converged", pytest.approx(0, abs=1e-6))


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(batches, "_WORK_PER_THREAD", 1)
    problem, found = RandomProblem(4, strict=True), []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        found.append(problem.solve().history["bound"].tolist())
    assert found[0] == found[1]
