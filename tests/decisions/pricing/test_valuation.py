import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import torchlattice as tl
from experiments.helpers.baselines import binomial, black_scholes
from tests.lattice.examples import random_lattice, uneven
from tests.processes.histories import tensor

RATE = 0.06


def tree(steps, spot=36.0):
    """Cox, Ross and Rubinstein's tree for a year, as a lattice."""
    up = math.exp(0.2 / math.sqrt(steps))
    rise = (math.exp(RATE / steps) - 1 / up) / (up - 1 / up)
    nodes = [spot * tensor(up ** np.arange(-t, t + 1, 2.0))[:, None] for t in range(steps + 1)]
    transitions = [(1 - rise) * np.eye(t, t + 1) + rise * np.eye(t, t + 1, 1) for t in range(1, steps + 1)]
    return tl.Lattice(nodes=nodes, transitions=transitions), math.exp(-RATE / steps)


def put(values, t):
    return (40 - values[:, 0]).clamp(min=0)


def first(values, t):
    return values[:, 0]


def test_european_and_bermudan_puts_have_their_known_values():
    lattice, discount = tree(200)
    assert tl.european(lattice, put, discount=discount).item() == pytest.approx(3.844, abs=0.003)
    halfway = black_scholes(36, 40, RATE, 0.2, 0.5, kind="put")
    assert tl.european(lattice, put, discount=discount, stage=100).item() == pytest.approx(halfway, abs=0.005)
    value = tl.bermudan(lattice, put, discount=discount, stages=range(4, 201, 4)).value.item()
    assert value == pytest.approx(4.478, abs=0.003)
    assert value == pytest.approx(binomial(36, 40, RATE, 0.2, 1, 50, substeps=4), rel=1e-12)


def test_the_exercise_rule_by_hand():
    option = tl.bermudan(uneven(), lambda values, t: 105 - values[:, 0], discount=0.9)
    assert [rule.tolist() for rule in option.exercise] == [[False], [True, False], [True, True, False, False]]
    assert option.node_values[1].tolist() == pytest.approx([15, 0.9 * 2.5])
    assert option.value.item() == pytest.approx(0.9 * (15 + 2.25) / 2)
    today = tl.bermudan(uneven(), lambda values, t: 200 - values[:, 0], discount=0.9, stages=[0, 1])
    assert today.value == 100 and today.exercise[0].item() and not today.exercise[2].any()


def test_discounts_by_step_and_by_node():
    assert tl.european(uneven(), lambda values, t: 1, discount=[0.9, 0.8]).item() == pytest.approx(0.72)
    bond = tl.european(uneven(), lambda values, t: 1, discount=lambda values, t: 1 / (1 + values[:, 1] / 100))
    assert bond.item() == pytest.approx((1 / 1.01 + 1 / 1.03) / 2 / 1.02)


def test_swing_spans_a_bermudan_and_a_strip():
    lattice, discount = tree(20)
    once = tl.swing(lattice, put, total=(0, 1), discount=discount).value
    assert once.item() == pytest.approx(tl.bermudan(lattice, put, discount=discount).value.item(), rel=1e-12)
    strip = sum(tl.european(lattice, put, discount=discount, stage=t).item() for t in range(1, 21))
    free = tl.swing(lattice, lambda values, t: 40 - values[:, 0], volume=(0, 2.5), discount=discount).value
    assert free.item() == pytest.approx(2.5 * strip, rel=1e-12)


def test_an_unlimited_swing_on_a_built_lattice_is_a_strip_of_calls():
    lattice = tl.build(tl.GeometricBrownian(36.0, 0.2, RATE, dt=1 / 6), 6, 30)
    value = tl.swing(lattice, lambda values, t: values[:, 0] - 38, discount=math.exp(-RATE / 6)).value.item()
    assert value == pytest.approx(sum(black_scholes(36, 38, RATE, 0.2, t / 6) for t in range(1, 7)), rel=0.005)


def histories(lattice):
    """Every partial path as a tuple of node numbers, with its probability."""
    found, frontier = {}, {(0,): 1.0}
    for matrix in lattice.transitions:
        frontier = {
            (*path, node): reach * arc
            for path, reach in frontier.items()
            for node, arc in enumerate(matrix[path[-1]].tolist())
        }
        found |= frontier
    return found


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.integers(0, 1000),
    st.sampled_from([(0, 1), (-1, 2), (-0.7, 0.3), (0.5, 1.25)]),
    st.sampled_from([(None, None), (0, 0), (1, 2.2), (None, 2.5), (2, None)]),
    st.sampled_from([(None, None), (3, 2.5), (1.5, 0), (None, 4)]),
    st.sampled_from([0, 0.3]),
)
def test_swing_and_its_policy_match_a_linear_programme_on_the_full_tree(seed, volume, total, store, cost):
    lattice = random_lattice(seed, (2, 3, 2, 2), dim=1)

    def price(values, t):
        return (values[:, 0] / values.abs().max()).sin() + 0.2

    paths = histories(lattice)
    gains = np.array([price(lattice.nodes[len(path) - 1], 0)[path[-1]].item() for path in paths])
    weights = np.array([reach * 0.95 ** (len(path) - 1) for path, reach in paths.items()])
    sums = np.array([[path[: len(other)] == other for other in paths] for path in paths], dtype=float)
    leaves, (capacity, inventory) = sums[sums.sum(1) == 4], store
    limits = [(np.eye(len(paths)), *volume), (leaves, *total), (sums, capacity and inventory - capacity, inventory)]
    rows = [(-part, -low) for part, low, _ in limits if low is not None]
    rows += [(part, high) for part, _, high in limits if high is not None]
    matrix, bounds = np.vstack([part for part, _ in rows]), np.concatenate([[b] * len(part) for part, b in rows])
    best = linprog(np.append(weights * (cost - gains), weights * (cost + gains)), np.hstack([matrix, -matrix]), bounds)

    terms = {"volume": volume, "total": total, "capacity": capacity, "inventory": inventory, "cost": cost}
    if best.status == 2:
        with pytest.raises(tl.InputError, match="No schedule keeps the limits"):
            tl.swing(lattice, price, **terms)
        return
    contract = tl.swing(lattice, price, discount=0.95, **terms)
    assert contract.value.item() == pytest.approx(-best.fun, abs=1e-6)
    volumes = np.zeros(len(paths))
    for index, path in enumerate(paths):
        volumes[index] = contract.volume(len(path) - 1, path[-1], sums[index] @ volumes).item()
    assert (matrix @ volumes <= bounds + 1e-9).all()
    assert weights @ (gains * volumes - cost * np.abs(volumes)) == pytest.approx(contract.value.item(), abs=1e-12)


def test_gradients_reach_nodes_strike_and_discount():
    def values(spot, strike, discount):
        lattice, payoff = tree(5, spot)[0], lambda values, t: strike - values[:, 0]
        stored = tl.swing(lattice, payoff, volume=(-1, 2), total=(1, 3), cost=strike / 99, discount=discount)
        option = tl.bermudan(lattice, payoff, discount=discount)
        return tl.european(lattice, payoff, discount=discount), option.value, stored.value

    assert torch.autograd.gradcheck(values, [tensor(number, requires_grad=True) for number in (36.0, 38.0, 0.99)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"payoff": lambda values, t: values}, r"returned shape \(4, 2\)"),
        ({"payoff": lambda values: values}, "raised TypeError"),
        ({"payoff": lambda values, t: 1 / values[:, 1]}, "found inf at node 0"),
        ({"payoff": 40}, "must be a function"),
        ({"discount": 0.06}, "looks like a rate"),
        ({"discount": [1, 1, 1]}, "each of the 2 steps"),
        ({"discount": [1, -1]}, "positive factor"),
        ({"stages": [3]}, "stages 0 to 2"),
        ({"stages": 2}, "list of stage numbers"),
        ({"volume": (1, 0)}, "in that order"),
        ({"volume": 1}, "must be a pair"),
        ({"volume": (0, None)}, "two finite numbers"),
        ({"total": (3, None)}, "No schedule"),
        ({"total": (0, 1 + math.pi / 10)}, "coarser unit"),
        ({"capacity": 1, "inventory": 2}, "between 0 and capacity"),
        ({"cost": -1}, "at least 0"),
        ({"lattice": tl.Lattice(nodes=[[[1]], [[1], [2]]], transitions=[[[0.5, 0.6]]])}, "not probabilities"),
    ],
)
def test_bad_terms_are_explained(change, message):
    with pytest.raises(tl.InputError, match=message):
        tl.swing(**{"lattice": uneven(), "payoff": first} | change)


def test_a_range_may_be_an_array():
    lattice = tree(4)[0]
    assert tl.swing(lattice, put, total=np.array([0, 2])).value == tl.swing(lattice, put, total=(0, 2)).value
