"""Risk measures of a user's own, written from public names alone."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlattice as tl
from tests.decisions.problems import RandomProblem, gas, independent, prices, reservoir, store, three_hubs, tree_optimum


class Entropic(tl.RiskMeasure):
    """log E exp(gamma cost) / gamma, which is convex and not coherent, so that it has an offset."""

    def __init__(self, gamma):
        self.gamma = gamma

    def adjust(self, probabilities, costs):
        worst = costs.max(1, keepdims=True)
        weights = probabilities * np.exp(self.gamma * (costs - worst))
        risk = worst[:, 0] + np.log(weights.sum(1)) / self.gamma
        weights /= weights.sum(1, keepdims=True)
        return weights, risk - (weights * costs).sum(1)

    def form(self, probabilities, costs):
        return cp.log_sum_exp(self.gamma * costs + np.log(probabilities)) / self.gamma


class Semideviation(tl.RiskMeasure):
    """The mean, plus half the mean excess over it."""

    def adjust(self, probabilities, costs):
        above = costs > (probabilities * costs).sum(1, keepdims=True)
        return probabilities * (1 + (above - (probabilities * above).sum(1, keepdims=True)) / 2), 0.0

    def form(self, probabilities, costs):
        """As the mean of the larger of cost and mean, so that it rises in each cost."""
        return (probabilities @ costs + probabilities @ cp.maximum(costs, probabilities @ costs)) / 2


class Adjusting(tl.RiskMeasure):
    def __init__(self, function):
        self.function = function

    def adjust(self, probabilities, costs):
        return self.function(probabilities, costs)


def on_tree(lattice, stage, discount, risk):
    return tree_optimum(lattice, stage, discount, risk, type(risk).form)


@settings(max_examples=20)
@given(seed=st.integers(0, 10_000), risk=st.sampled_from([Semideviation(), Entropic(0.3), Entropic(3.0)]))
def test_it_gets_the_optimum_of_one_program_on_the_full_tree(seed, risk):
    problem = RandomProblem(seed)
    policy, optimum = problem.solve(risk), on_tree(problem.lattice, problem.stage, problem.discount, risk)
    assert (policy.status, policy.value.item()) == ("converged", pytest.approx(optimum, rel=1e-5, abs=1e-5))


@pytest.mark.parametrize("risk", [Semideviation(), Entropic(0.02)])
def test_its_derivatives_in_nodes_transitions_and_discount_are_those_of_the_full_tree(risk):
    lattice, random = independent(), np.random.default_rng(0)
    moves = [torch.tensor(random.normal(size=nodes.shape)) for nodes in lattice.nodes]
    tilts = [torch.tensor(random.normal(size=matrix.shape)) for matrix in lattice.transitions]

    def problem(step):
        weights = [matrix * (1 + step[1] * tilt) for matrix, tilt in zip(lattice.transitions, tilts, strict=True)]
        nodes = [nodes + step[0] * move for nodes, move in zip(lattice.nodes, moves, strict=True)]
        return replace(lattice, nodes=nodes, transitions=[rows / rows.sum(1, keepdim=True) for rows in weights])

    zero = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    tl.optimize(problem(zero), three_hubs, discount=0.9 + zero[2], risk=risk, tolerance=1e-10).value.backward()
    for found, step in zip(zero.grad, 1e-3 * np.eye(3), strict=True):
        low, high = (on_tree(problem(by), three_hubs, 0.9 + by[2], risk) for by in (-step, step))
        assert found.item() == pytest.approx((high - low) / 2e-3, rel=2e-3)


def test_it_is_saved_without_its_code_and_known_again_by_what_it_does(tmp_path):
    lattice, path, discount = prices(), tmp_path / "policy", torch.tensor(0.9, requires_grad=True)
    risk = [Entropic(0.05), tl.CVaR(0.5), None]
    policy = tl.optimize(lattice, store, discount=discount, risk=risk, checkpoint=path)
    bare = tl.load_policy(path, lattice, store, discount=discount)
    assert bare.value == policy.value and bare.simulate([30.0, 27, 31, 28]).equals(policy.simulate([30.0, 27, 31, 28]))
    with pytest.raises(tl.InputError, match=r"Entropic, is your own.*risk="):
        bare.value.backward()

    bare.save(path)
    whole = tl.load_policy(path, lattice, store, discount=discount, risk=[Adjusting(risk[0].adjust), *risk[1:]])
    assert torch.autograd.grad(whole.value, discount) == torch.autograd.grad(policy.value, discount)
    assert tl.optimize(lattice, store, discount=discount, risk=risk, checkpoint=path).history.equals(policy.history)
    for other in (Entropic(0.051), Semideviation(), tl.CVaR(0.5), None):
        with pytest.raises(tl.InputError, match="another risk"):
            tl.optimize(lattice, store, discount=discount, risk=[other, *risk[1:]], checkpoint=path)


@pytest.mark.parametrize("gamma", [1e-9, 1e-3])
def test_rounding_in_the_offset_is_no_fault_where_the_costs_are_zero(gamma):
    lattice = tl.build(gas(), 3, 8)
    careful, neutral = (tl.optimize(lattice, reservoir, risk=risk, tolerance=1e-6) for risk in (Entropic(gamma), None))
    assert neutral.value - 1e-3 <= careful.value <= neutral.value + 1e4 * gamma + 1e-3


def test_a_subclass_of_cvar_is_its_own_measure_only_if_it_adjusts_otherwise(tmp_path):
    class Named(tl.CVaR):
        pass

    class Careless(tl.CVaR):
        def adjust(self, probabilities, costs):
            return probabilities, 0.0

    assert tl.optimize(prices(), store, risk=Careless(0.3)).value == pytest.approx(tl.optimize(prices(), store).value)
    policy = tl.optimize(prices(), store, risk=Named(0.3), checkpoint=tmp_path)
    assert tl.load_policy(tmp_path, prices(), store, risk=tl.CVaR(0.3)).value == policy.value


def value_at_risk(probabilities, costs):
    order = costs.argsort(1)
    median = (np.take_along_axis(probabilities, order, 1).cumsum(1) < 0.45).sum(1)
    return np.eye(costs.shape[1])[order[np.arange(len(costs)), median]], 0.0


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, c: p, "as a pair"),
        (lambda p, c: (p[0], 0.0), "weights of shape"),
        (lambda p, c: (p, np.zeros((len(p), 1))), "one offset"),
        (lambda p, c: (p, np.nan), "not finite"),
        (lambda p, c: (p / p.sum(), 0.0), "do not sum to 1"),
        (lambda p, c: (np.full_like(p, 1 / p.shape[1]), 0.0), "outcome of probability 0"),
        (lambda p, c: 1 / 0, "raised ZeroDivisionError"),
        (value_at_risk, "not convex"),
        (lambda p, c: (p, (p * abs(c - (p * c).sum(1, keepdims=True))).sum(1) / 4), "offset is wrong"),
        (lambda p, c: (Entropic(0.01).adjust(p, c)[0], 0.0), "offset is wrong"),
    ],
)
def test_a_faulty_measure_is_refused_with_its_fault(function, message):
    with pytest.raises(tl.InputError, match=f"Adjusting.adjust .*{message}"):
        tl.optimize(prices(), store, risk=Adjusting(function))
