"""The bound against optima that are known by other means. Every stage solver is run on every problem."""

import warnings
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchlattice as tl
from tests.decisions.problems import (
    RandomProblem,
    exact_store,
    gas,
    independent,
    load_blocks,
    prices,
    risks,
    store,
    three_hubs,
    tree_optimum,
)
from torchlattice.decisions.solvers.choice import SOLVERS


@pytest.fixture(scope="module", params=SOLVERS)
def solver(request):
    return request.param


@pytest.fixture(scope="module")
def optimize(solver):
    return partial(tl.optimize, solver=solver)


@settings(max_examples=30)
@given(seed=st.integers(0, 10_000), strict=st.booleans(), risk=risks)
@example(seed=28, strict=True, risk=None)  # infeasible, which only feasibility cuts in three states can show
def test_the_bound_is_the_optimum_of_the_whole_tree(solver, seed, strict, risk):
    problem = RandomProblem(seed, strict)
    optimum = tree_optimum(problem.lattice, problem.stage, problem.discount, risk)
    if optimum is None:
        with pytest.raises(tl.InfeasibleError):
            problem.solve(risk, solver=solver)
    else:
        policy = problem.solve(risk, solver=solver)
        assert (policy.status, policy.value.item()) == ("converged", pytest.approx(optimum, rel=1e-6))


@pytest.mark.parametrize("seed", [4, 15, 22])
def test_feasibility_cuts_across_several_states_lead_to_the_optimum(seed, solver):
    problem, risk = RandomProblem(seed, strict=True), tl.CVaR(0.4, 0.7)
    policy = problem.solve(risk, solver=solver)
    normals = np.vstack([stage.cost_to_go.feasibility_cuts.normals for stage in policy._graph.stages])
    assert (np.count_nonzero(normals, axis=1) > 1).any()
    assert policy.value.item() == pytest.approx(tree_optimum(problem.lattice, problem.stage, problem.discount, risk))


@pytest.mark.parametrize(("quantity", "money"), [(1e7, 1e-3), (1e-4, 1e7), (1e6, 1e6), (1e-5, 1e-5)])
def test_units_do_not_matter(solver, quantity, money):
    plain, scaled = RandomProblem(15, strict=True), RandomProblem(15, True, quantity, money)
    assert scaled.solve(solver=solver).value.item() == pytest.approx(
        quantity * money * plain.solve(solver=solver).value.item(), rel=1e-7, abs=0
    )


def test_a_tiny_cost_decides_beside_a_huge_one(optimize):
    def stage(s):
        level = s.state("level", initial=0, lower=0, upper=1e9)
        bought, unmet = cp.Variable(bounds=[0, 1e9]), cp.Variable(nonneg=True)
        cost = 1e-4 * s.value("gas") * bought + 1e7 * unmet + 1e-5 * level.after
        return cp.Problem(cp.Minimize(cost), [level.after == level.before + bought + unmet - 2])

    optimum = tree_optimum(prices(), stage)
    assert optimize(prices(), stage, tolerance=1e-8).value.item() == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("huge", [1e12, 1e15, 1e19, 1e30])
@pytest.mark.parametrize("size", [1.0, 1e-4])
def test_a_huge_number_for_no_bound_changes_nothing(optimize, huge, size):
    def stage(s, most=huge):
        level = s.state("level", initial=20 * size, lower=0, upper=most)
        bought, sold = cp.Variable(bounds=[0, most]), cp.Variable(bounds=[0, 50 * size])
        limits = [level.after == level.before + bought - sold, bought + 0.5 * level.before <= most]
        return cp.Problem(cp.Maximize(s.value("gas") * (sold - bought) - 0.2 * (sold + bought)), limits)

    optimum = tree_optimum(prices(), lambda s: stage(s, 1000 * size))
    assert optimize(prices(), stage, tolerance=1e-8).value.item() == pytest.approx(optimum, rel=1e-7)


def test_a_store_is_worth_what_backward_induction_says(optimize):
    lattice = tl.build(gas(), 8, 8)

    def discount(values, t):
        return 1 - values[:, 0] / 2000

    policy = optimize(lattice, store, discount=discount, tolerance=1e-7)
    assert policy.value.item() == pytest.approx(exact_store(lattice, discount).item(), rel=1e-7)


def test_each_step_may_have_its_own_risk(optimize):
    risk = [tl.CVaR(0.3), None, tl.CVaR(0.5, 0.5)]
    found = optimize(prices(), store, risk=risk, tolerance=1e-8).value.item()
    assert found == pytest.approx(tree_optimum(prices(), store, risk=risk))
    assert found < optimize(prices(), store).value.item() - 1


def test_a_problem_may_have_no_state(optimize):
    def stage(s):
        taken = cp.Variable(bounds=[0, 1], name="taken")
        return cp.Problem(cp.Maximize((s.value("gas") - 30) * taken))

    lattice = prices()
    policy = optimize(lattice, stage)
    calls = sum(tl.european(lattice, lambda values, t: (values[:, 0] - 30).relu(), stage=t) for t in range(4))
    assert policy.value.item() == pytest.approx(calls.item())
    assert policy.decide(2, [31.0]) == {"taken": 1.0}


def test_a_node_that_cannot_be_reached_may_be_infeasible(optimize):
    lattice = tl.Lattice(nodes=[[1.0], [2.0, -5.0]], transitions=[[[1.0, 0.0]]], names=["most"])

    def stage(s):
        taken = cp.Variable(nonneg=True)
        return cp.Problem(cp.Maximize(taken), [taken <= s.value("most")])

    assert optimize(lattice, stage).value.item() == pytest.approx(3)


def test_a_given_bound_serves_where_none_can_be_derived(optimize):
    def stage(s, penalty=4):
        position, fee = s.state("position", initial=0), cp.Variable(bounds=[0, 1])
        gain = s.value(lambda values, t: values[:, 0] - 28) * position.before - fee
        return cp.Problem(cp.Maximize(gain - penalty * cp.pos(cp.abs(position.before) - 5000)))

    lattice = tl.Lattice(nodes=[[30.0], [20.0, 40.0]], transitions=[[[0.5, 0.5]]], names=["gas"])
    with pytest.raises(tl.InputError, match=r"Stage 0, node 0 is unbounded.*pass bound="):
        optimize(lattice, stage)
    for right_or_somewhat_wrong in (1e6, 1e3):
        assert optimize(lattice, stage, bound=right_or_somewhat_wrong).value.item() == pytest.approx(10_000)
    with pytest.raises(tl.InputError, match="Either the problem is unbounded, or the bound is wrong"):
        optimize(lattice, lambda s: stage(s, penalty=1), bound=1e6)


def test_an_unbounded_gain_at_one_rare_node_is_not_hidden_by_a_given_bound(optimize):
    def stage(s):
        held = s.state("held", initial=0, lower=0)
        return cp.Problem(cp.Maximize(s.value("x0") * held.before if s.last else -held.after))

    with pytest.raises(tl.InputError, match="Either the problem is unbounded"):
        optimize(tl.Lattice(nodes=[[1.0], [0.0, 20.0]], transitions=[[[0.9, 0.1]]]), stage, bound=10)


def test_a_fair_lattice_promises_a_trader_nothing(optimize):
    def stage(s):
        held = s.state("held", initial=0, lower=-1, upper=1)
        return cp.Problem(cp.Maximize(s.value("x0") * (held.before - held.after)), [held.after == 0] * s.last)

    policy = optimize(tl.build(tl.GeometricBrownian([100.0], [0.3], dt=0.1, names=["x0"]), 6, 10), stage)
    assert (policy.status, policy.value.item()) == ("converged", pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize("risk", [None, tl.CVaR(0.5, 0.4)])
def test_nodes_with_equal_rows_share_their_cuts_and_keep_their_own_discount(optimize, risk):
    lattice = independent()
    policy = optimize(lattice, three_hubs, discount=0.97, risk=risk, tolerance=1e-9)
    assert [len(stage.cost_to_go.table().planes) for stage in policy._graph.stages[:-1]] == [1, 2, 1]
    assert policy.value.item() == pytest.approx(tree_optimum(lattice, three_hubs, 0.97, risk))

    def discount(values, t):
        return 1 - values[:, 0] / 200

    found = optimize(lattice, store, discount=discount, tolerance=1e-9).value
    assert found.item() == pytest.approx(exact_store(lattice, discount).item())


@pytest.mark.parametrize("penalty", [1e7, 1e9, 1e12])
def test_a_steep_cut_keeps_its_cost_to_go(optimize, penalty):
    """Demand is 2, then 1 or 3, then 0.5, 2 or 4. A stock of 5 is short by 0, 0, 2 or 4, which is 1.5 on average."""
    lattice = tl.Lattice(
        nodes=[[2.0], [1.0, 3.0], [0.5, 2.0, 4.0]], transitions=[[[0.5, 0.5]], [[0.6, 0.4, 0], [0, 0.5, 0.5]]]
    )

    def stage(s):
        stock, used, short = s.state("stock", 5, 0, 10), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        limits = [stock.after == stock.before - used, used + short >= s.value(lambda values, t: values[:, 0])]
        return cp.Problem(cp.Minimize(1e-3 * used + penalty * short), limits)

    assert optimize(lattice, stage, tolerance=1e-6).value.item() == pytest.approx(1.5 * penalty, rel=1e-6)


def test_a_random_coefficient_may_be_zero_at_some_nodes(optimize):
    def stage(s):
        level, sold = s.state("level", initial=10, lower=0), cp.Variable(bounds=[0, 6])
        kept = s.value(lambda values, t: (values[:, 0] > 23).double()) * level.before
        return cp.Problem(cp.Maximize(s.value("gas") * sold), [level.after + sold <= kept + 1])

    assert optimize(prices(), stage, tolerance=1e-9).value.item() == pytest.approx(tree_optimum(prices(), stage))


@pytest.mark.parametrize(("value", "level"), [(1e30, 1.0), (1.0, 1e30)])
def test_a_number_too_large_to_solve_with_is_not_taken_for_the_one_before(optimize, value, level):
    def stage(s):
        held, sold = s.state("held", initial=1, lower=0, upper=5), cp.Variable(name="sold")
        return cp.Problem(cp.Minimize(held.after), [held.after + sold == held.before + s.value("gas")])

    with pytest.raises(tl.ConvergenceError), warnings.catch_warnings(action="ignore"):
        optimize(prices(), stage).decide(1, [value], {"held": level})


def test_a_large_stage_reaches_the_optimum(optimize):
    lattice = prices()
    policy = optimize(lattice, load_blocks, tolerance=1e-9)
    assert policy.value.item() == pytest.approx(tree_optimum(lattice, load_blocks), rel=1e-7)


def test_a_large_stage_may_have_no_state(optimize):
    def stage(s):
        run = cp.Variable(250, bounds=[0, 1])
        return cp.Problem(cp.Maximize(s.value("x0") * cp.sum(run)), [run[1:] + run[:-1] <= 1])

    assert optimize(tl.Lattice(nodes=[[2.0], [3.0]], transitions=[[[1.0]]]), stage).value.item() == pytest.approx(625)


@pytest.mark.parametrize("seed", [4, 15])
def test_the_gradient_is_that_of_the_whole_tree(solver, seed):
    problem, risk = RandomProblem(seed, strict=True), tl.CVaR(0.4, 0.7)
    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)

    def moved(by):
        return replace(problem.lattice, nodes=[nodes + by for nodes in problem.lattice.nodes])

    problem.solve(risk, moved(shift), solver=solver).value.backward()
    low, high = (tree_optimum(moved(by), problem.stage, problem.discount, risk) for by in (-1e-5, 1e-5))
    assert shift.grad.item() == pytest.approx((high - low) / 2e-5, rel=1e-3)


def test_a_policy_depends_on_neither_threads_nor_breaks_nor_what_it_was_asked_before(optimize, tmp_path):
    lattice = tl.build(gas(), 3, 4)
    paths, found = lattice.simulate(12) * 1.02, []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        found.append(optimize(lattice, load_blocks, iterations=3, tolerance=1e-12))
    optimize(lattice, load_blocks, iterations=2, tolerance=1e-12, checkpoint=tmp_path)
    found.append(optimize(lattice, load_blocks, iterations=3, tolerance=1e-12, checkpoint=tmp_path))
    found.append(tl.load_policy(tmp_path, lattice, load_blocks))
    found[-1].simulate(paths.flip(0) * 0.9)
    for policy in found[1:]:
        assert policy.history["bound"].equals(found[0].history["bound"])
        assert policy.simulate(paths).equals(found[0].simulate(paths))
