"""Deciding with a policy, on and off the lattice."""

import warnings
from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

import torchlattice as tl
from tests.decisions.problems import TERMS, gas, prices, store
from torchlattice.decisions.policy.marginal import marginal_values
from torchlattice.processes.fresh import fresh_paths


@pytest.fixture(scope="module")
def policy():
    return tl.optimize(tl.build(gas(), 12, 4), store, discount=0.99, tolerance=1e-6)


def test_paths_keep_every_constraint_and_are_paid_at_their_own_values(policy):
    paths = fresh_paths(gas(), 12, 50, 0)
    table = policy.simulate(paths)
    assert list(table) == ["path", "stage", "objective", "level", "sold"]
    objective, level, sold = (
        table.pivot(index="path", columns="stage", values=name).values for name in table.columns[2:]
    )
    assert np.allclose(objective, paths[..., 0].numpy() * sold - 0.2 * abs(sold))
    assert np.allclose(level, 20 - sold.cumsum(1)) and np.allclose(level[:, -1], 20)
    assert level.min() >= 0 and level.max() <= 100 and sold.min() >= -30 and sold.max() <= 50
    assert policy.evaluate(paths).earned == pytest.approx((objective @ 0.99 ** np.arange(13)).mean())
    assert policy.decide(5, paths[7, 5], {"level": level[7, 4]}) == pytest.approx(
        {"level": level[7, 5], "sold": sold[7, 5]}
    )
    assert policy.decide(0, {"gas": 31.0}) == {"level": 20, "sold": 0}


def test_four_nodes_earn_nearly_what_many_promise(policy):
    """With the nearest node's cuts untilted, they earn 5% less."""
    trial = policy.evaluate(gas(), paths=40_000)
    best = tl.optimize(tl.build(gas(), 12, 30), store, discount=0.99, tolerance=1e-4).value.item()
    assert trial.promised == policy.value.item() and trial.earned == pytest.approx(best, rel=0.015)


def test_levels_that_no_path_reaches_are_decided_well_too():
    lattice = tl.build(gas(), 8, 6)
    policy = tl.optimize(lattice, store)
    exact = tl.swing(lattice, lambda values, t: values[:, 0], **TERMS)
    for t, node, level in product((3, 5), range(6), (5, 45, 75)):
        sold = policy.decide(t, lattice.nodes[t][node], {"level": level})["sold"]
        assert sold == pytest.approx(exact.volume(t, node, 20 - level).item(), abs=1e-6)


def test_one_path_may_be_a_list_or_the_rows_of_a_history(policy):
    path = fresh_paths(gas(), 12, 1)
    prices = path[0, :, 0].tolist()
    history = pd.DataFrame({"other": 0.0, "gas": prices})
    for single in (prices, history, history["gas"], path[0]):
        assert policy.simulate(single).equals(policy.simulate(path))


def test_a_level_outside_its_bounds_is_warned_of(policy):
    with pytest.warns(UserWarning, match="'level' is 120, but the stage before can only leave 0 to 100") as seen:
        policy.decide(3, [30.0], {"level": 120})
    assert seen[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        policy.decide(3, [30.0], {"level": 100 + 1e-9})


def test_the_marginal_value_is_the_slope_of_the_exact_value():
    lattice = tl.build(gas(), 8, 6)
    policy = tl.optimize(lattice, store, tolerance=1e-6)
    for t, node, level in product((3, 5), range(6), (5, 45, 75)):
        rest = tl.Lattice(
            nodes=[lattice.nodes[t][[node]], *lattice.nodes[t + 1 :]],
            transitions=[lattice.transitions[t][[node]], *(lattice.transitions[k] for k in range(t + 1, 8))],
        )
        low, high = (
            tl.swing(
                rest,
                lambda values, t: values[:, 0],
                stages=range(9 - t),
                **TERMS | {"inventory": held, "total": (held - 20, held - 20)},
            ).value.item()
            for held in (level - 1, level + 1)
        )
        worth = policy.marginal_value(t, lattice.nodes[t][node], {"level": level})
        assert worth == {"level": pytest.approx((high - low) / 2, rel=1e-6)}


def test_a_saving_is_a_positive_marginal_value_for_each_entry_of_a_state():
    def stage(s):
        held = s.state("held", initial=[1.0, 1.0], lower=0, upper=4)
        bought = cp.Variable(2, nonneg=True)
        return cp.Problem(cp.Minimize(s.value("gas") * (bought @ [1, 2])), [held.after == held.before + bought - 5])

    policy = tl.optimize(tl.build(gas(), 2, 4), stage)
    assert policy.marginal_value(1, [33.0], {"held": [2, 3]})["held"] == pytest.approx([33, 66])


def test_the_marginal_value_moves_with_the_price_between_the_nodes(policy):
    worth = [policy.marginal_value(4, [price], {"level": 45})["level"] for price in np.linspace(27, 33, 13)]
    assert (np.diff(worth) > 0).all()


def test_a_fair_price_between_the_nodes_is_no_bargain():
    def stage(s):
        held = s.state("held", initial=0, lower=-1, upper=1)
        traded = held.after - held.before
        return cp.Problem(cp.Minimize(s.value("spot") * traded + 0.01 * cp.abs(traded)), [held.after == 0] * s.last)

    process = tl.GeometricBrownian([100.0, 50.0], [0.3, 0.2], dt=0.1, names=["spot", "other"])
    table = tl.optimize(tl.build(process, 4, 12), stage).simulate(fresh_paths(process, 4, 200, 0))
    assert (table["held"].abs() < 1e-9).mean() > 0.98


def test_a_buyer_between_the_nodes_does_not_stock_up_at_a_loss():
    """The worth of stock has a kink where it covers all that is needed, and one tilt would stop there."""

    def stage(s):
        held = s.state("held", initial=0, lower=0, upper=20)
        bought = cp.Variable(nonneg=True, name="bought")
        balance = held.after == 0.9995 * (held.before + bought - 2 * (s.t > 0))
        return cp.Problem(cp.Minimize(s.value("spot") * bought), [balance])

    process = tl.GeometricBrownian([60.0, 50.0], [0.15, 0.2], dt=1 / 12, names=["spot", "other"])
    policy = tl.optimize(tl.build(process, 6, 20), stage, tolerance=1e-5)
    assert (policy.simulate(fresh_paths(process, 6, 300))["held"] < 1e-6).mean() > 0.995


def test_vectors_matrices_and_variables_of_some_stages_have_their_columns():
    def stage(s):
        held = s.state("held", initial=[1, 2], lower=0)
        if s.last:
            return cp.Problem(cp.Maximize(cp.sum(held.before)))
        grid = cp.Variable((2, 2), name="grid")
        given = s.value(lambda values, t: values[:, :, None] * torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
        return cp.Problem(cp.Minimize(0), [held.after == held.before + 1, grid == given])

    policy = tl.optimize(prices(), stage)
    table = policy.simulate([[30.0, 26.0, 20.0, 25.0]])
    assert list(table)[3:] == ["held[0]", "held[1]", "grid[0,0]", "grid[0,1]", "grid[1,0]", "grid[1,1]"]
    assert table.iloc[2, 3:].tolist() == [4, 5, 20, 40, 60, 80]
    assert table.iloc[3, 2:5].tolist() == [9, 4, 5] and table.iloc[3, 5:].isna().all()
    assert policy.decide(1, 10, {"held": [0, 0]})["grid"].tolist() == [[10, 20], [30, 40]]


def test_a_state_that_the_last_stage_does_not_mention_is_kept_under_a_random_bound_too():
    def stage(s):
        level = s.state("level", initial=20, lower=0, upper=s.value("gas"))
        return cp.Problem(cp.Minimize(0), [level.after == level.before] * (not s.last))

    assert tl.optimize(prices(), stage).simulate([30.0, 26, 22, 25])["level"].tolist() == [20] * 4


def needs_water(s):
    water = s.state("water", initial=0, lower=0)
    return cp.Problem(
        cp.Minimize(water.after), [water.after <= water.before + s.value("gas"), water.after >= 95 * s.last]
    )


def test_a_path_that_cannot_be_made_safe_is_kept_as_safe_as_it_can_be():
    policy = tl.optimize(prices(), needs_water)
    with pytest.warns(UserWarning, match="as close"):
        assert policy.simulate([[30.0, 5.0, 40.0, 40.0]])["water"].tolist() == pytest.approx([22, 27, 67, 95])
    with (
        pytest.warns(UserWarning),
        pytest.raises(tl.InfeasibleError, match="Stage 3, path 1 is infeasible from the state"),
    ):
        policy.simulate([[30.0, 30.0, 30.0, 30.0], [30.0, 5.0, 5.0, 5.0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda policy: policy.decide(13, [30], {"level": 1}), "stages 0 to 12"),
        (lambda policy: policy.decide(1, [30]), r"state must be a dictionary with the names \['level'\]"),
        (lambda policy: policy.decide(1, [30, 31], {"level": 1}), r"must have shape \(1,\)"),
        (lambda policy: policy.decide(1, [np.nan], {"level": 1}), "must be finite"),
        (lambda policy: policy.simulate(np.ones((3, 12))), "paths must have shape"),
        (lambda policy: policy.simulate(np.ones((0, 13))), "at least one path"),
        (lambda policy: policy.plot("stock"), r"some of \['objective', 'level', 'sold'\]"),
    ],
)
def test_wrong_arguments_are_named(policy, call, message):
    with pytest.raises(tl.InputError, match=message):
        call(policy)


def test_stock_is_worth_the_best_price_ahead():
    def stage(s):
        level, sold = s.state("level", initial=10, lower=0), cp.Variable(nonneg=True)
        return cp.Problem(cp.Maximize([1, 2, 8, 4][s.t] * sold), [level.after == level.before - sold])

    lattice = prices()
    found = marginal_values(tl.optimize(lattice, stage, discount=0.5)._graph, 0, lattice.simulate(3))
    assert found.on_paths[0].tolist() == pytest.approx([2, 4, 2])


def test_the_plots_show_the_policy(policy):
    level, sold = policy.plot().axes
    assert (level.get_title("left"), sold.get_title("left")) == ("level", "sold")
    assert level.lines[0].get_ydata()[[0, -1]].tolist() == pytest.approx([20, 20])
    assert all((np.diff(line.get_ydata()) <= 1e-9).all() for line in policy.plot_marginal_value().axes[1].lines)
    assert policy.plot_convergence().axes[0].lines[0].get_ydata()[-1] == policy.value.item()
