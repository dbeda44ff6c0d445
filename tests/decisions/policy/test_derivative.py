from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchlattice as tl
from tests.decisions.problems import RandomProblem, exact_store, gas, prices, reservoir, store
from torchlattice.decisions.policy import derivative


def tracked(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(("seed", "risk"), [(4, None), (15, tl.CVaR(0.4, 0.6)), (22, tl.CVaR(0.3))])
def test_costs_sides_coefficients_transitions_and_discount_have_their_central_differences(seed, risk):
    problem, random = RandomProblem(seed, strict=True), np.random.default_rng(seed)
    lattice = problem.lattice
    moves = [torch.tensor(random.normal(size=nodes.shape)) for nodes in lattice.nodes]
    tilts = [torch.tensor(random.normal(size=matrix.shape)) for matrix in lattice.transitions]

    def value(step):
        weights = [matrix * (1 + step[3] * tilt) for matrix, tilt in zip(lattice.transitions, tilts, strict=True)]
        moved = tl.Lattice(
            nodes=[nodes + step[:3] * move for nodes, move in zip(lattice.nodes, moves, strict=True)],
            transitions=[matrix / matrix.sum(1, keepdim=True) for matrix in weights],
            names=lattice.names,
        )
        return problem.solve(risk, moved, torch.tensor(problem.discount) + step[4]).value

    (gradient,) = torch.autograd.grad(value(zero := tracked([0.0] * 5)), zero)
    differences = [(value(step) - value(-step)).item() / 2e-5 for step in 1e-5 * torch.eye(5, dtype=torch.float64)]
    assert gradient.tolist() == pytest.approx(differences, rel=1e-3, abs=1e-4)


def test_a_demand_that_was_bought_ahead_costs_the_earlier_price():
    """The last stage is left exactly what it needs, so its own dual could be anything from 0 to the penalty."""
    demand, initial = tracked(4.0), tracked(1.0)

    def stage(s):
        level = s.state("level", initial=initial, lower=0)
        bought, wanted = cp.Variable(nonneg=True), s.value(lambda values, t: demand * s.last)
        return cp.Problem(cp.Minimize([9, 2, 7, 50][s.t] * bought), [level.after == level.before + bought - wanted])

    tl.optimize(prices(), stage).value.backward()
    assert (demand.grad.item(), initial.grad.item()) == pytest.approx((2, -2))


def test_a_store_has_the_delta_and_vega_of_backward_induction_and_a_value_of_capacity():
    spot, volatility, capacity = tracked(30.0), tracked(0.8), tracked(100.0)
    lattice = tl.build(gas(volatility, spot), 6, 10)
    found = torch.autograd.grad(
        tl.optimize(lattice, store, tolerance=1e-7).value, [spot, volatility], retain_graph=True
    )
    assert torch.allclose(
        torch.stack(found), torch.stack(torch.autograd.grad(exact_store(lattice), [spot, volatility]))
    )

    def stage(s):
        level = s.state("level", initial=0, lower=0, upper=capacity)
        return cp.Problem(cp.Maximize(s.value("gas") * (level.before - level.after)))

    value = tl.optimize(prices(), stage, tolerance=1e-8).value
    assert value > 0 and torch.autograd.grad(value, capacity)[0].item() == pytest.approx(value.item() / 100)


def test_a_sample_of_visits_comes_close_to_all_of_them(monkeypatch):
    wetness = tracked(1.0)

    stage = partial(reservoir, wetness=wetness)
    lattice = tl.build(gas(), 6, 5)
    gradients = []
    for visits in (10**6, 150):
        monkeypatch.setattr(derivative, "_VISITS", visits)
        gradients += torch.autograd.grad(tl.optimize(lattice, stage, tolerance=1e-5).value, wetness)
    assert gradients[1] != gradients[0] and gradients[1].item() == pytest.approx(gradients[0].item(), rel=0.02)


def test_a_second_derivative_is_refused():
    spot = tracked(30.0)
    value = tl.optimize(tl.build(gas(spot=spot), 2, 4), store).value
    with pytest.raises(tl.LatticeError, match="first derivative only"):
        torch.autograd.grad(value, spot, create_graph=True)
