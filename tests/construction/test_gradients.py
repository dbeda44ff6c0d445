import math
import warnings

import pytest
import torch

import torchlattice as tl
from experiments.helpers.baselines import binomial, black_scholes
from torchlattice.processes.noise import SobolNoise
from torchlattice.tensors.inputs import random_source


def leaf(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def greeks(price, spot, volatility):
    delta = (price(spot * 1.01, volatility) - price(spot * 0.99, volatility)) / (0.02 * spot)
    return [delta, (price(spot, volatility + 0.005) - price(spot, volatility - 0.005)) / 0.01]


@pytest.mark.parametrize(("strike", "steps"), [(100, 12), (120, 4), (105, 1)])
def test_a_calls_delta_and_vega_are_black_and_scholes(strike, steps):
    spot, volatility = leaf(100.0), leaf(0.2)
    lattice = tl.build(tl.GeometricBrownian(spot, volatility, 0.06, dt=1 / steps), steps)
    tl.european(lattice, lambda x, t: (x[:, 0] - strike).clamp_min(0), discount=math.exp(-0.06 / steps)).backward()
    exact = greeks(lambda s, v: black_scholes(s, strike, 0.06, v, 1), 100, 0.2)
    assert [spot.grad.item(), volatility.grad.item()] == pytest.approx(exact, rel=0.02)


def test_a_bermudan_puts_delta_and_vega_are_a_fine_trees():
    spot, volatility = leaf(36.0), leaf(0.2)
    lattice = tl.build(tl.GeometricBrownian(spot, volatility, 0.06, dt=0.05), 20)
    tl.bermudan(lattice, lambda x, t: (40 - x[:, 0]).clamp_min(0), discount=math.exp(-0.003)).value.backward()
    exact = greeks(lambda s, v: binomial(s, 40, 0.06, v, 1, 20, substeps=100), 36, 0.2)
    assert [spot.grad.item(), volatility.grad.item()] == pytest.approx(exact, rel=0.03)


def test_moments_have_their_exact_derivatives():
    rho, spot = leaf(0.5), leaf(1.0, 1.0, 7.0)
    one, zero = torch.ones_like(rho[0]), torch.zeros_like(rho[0])
    correlation = [[one, rho[0], zero], [rho[0], one, zero], [zero, zero, one]]
    lattice = tl.build(tl.GeometricBrownian(spot, [0.2, 0.3, 0.0], dt=0.25, correlation=correlation), 4, 25)
    nodes, mass = lattice.nodes[-1], lattice.probabilities[-1]
    (product,) = torch.autograd.grad(mass @ (nodes[:, 0] * nodes[:, 1]), rho, retain_graph=True)
    assert product.item() == pytest.approx(0.06 * math.exp(0.03), rel=0.02)
    assert torch.autograd.grad((mass @ nodes).sum(), spot)[0].tolist() == pytest.approx([1, 1, 1], abs=1e-6)


def test_a_certain_process_has_its_gradient():
    spot = leaf(2.0)
    tl.build(tl.GeometricBrownian(spot, 0.0, 0.1, dt=0.5), 2).nodes[2].sum().backward()
    assert spot.grad.item() == pytest.approx(math.exp(0.1))


def test_gradients_change_no_value_and_cost_nothing_unasked():
    plain, tracked = (tl.build(tl.GeometricBrownian(spot, 0.2, dt=0.1), 2, 6) for spot in ([1.0], leaf(1.0)))
    assert all(map(torch.equal, plain.nodes + plain.transitions, tracked.nodes + tracked.transitions))
    assert tracked.transitions[1].requires_grad and not plain.transitions[1].requires_grad


PAYOFFS = {
    "best": lambda x: (x.amax(1) - 100).relu(),
    "worst": lambda x: (100 - x.amin(1)).relu(),
}


def assets(spot, volatility, steps):
    correlation = torch.full((len(spot), len(spot)), 0.4, dtype=torch.float64).fill_diagonal_(1)
    return tl.GeometricBrownian(spot, volatility, dt=1 / steps, correlation=correlation)


def on_sobol_paths(payoff, spot, volatility):
    noise = SobolNoise(2**16, 2**16, random_source(0), spot.device, torch.float64)
    return payoff(assets(spot, volatility, 1).step(spot.expand(2**16, -1), None, 0, noise)[0]).mean()


@pytest.mark.parametrize(("count", "nodes", "tolerance"), [(2, 50, 0.03), (4, 80, 0.07)])
def test_vega_is_right_in_several_variables(count, nodes, tolerance):
    spot, volatility = leaf(*[100.0] * count), leaf(*[0.3] * count)
    lattice = tl.build(assets(spot, volatility, 6), 6, nodes)
    for name in ("best", "worst"):
        price = tl.european(lattice, lambda x, t, name=name: PAYOFFS[name](x))
        delta, vega = torch.autograd.grad(price, (spot, volatility), retain_graph=True)
        true_delta, true_vega = torch.autograd.grad(on_sobol_paths(PAYOFFS[name], spot, volatility), (spot, volatility))
        assert float(vega.sum()) == pytest.approx(float(true_vega.sum()), rel=tolerance)
        assert delta.tolist() == pytest.approx(true_delta.tolist(), rel=2 * tolerance)


def test_a_jump_between_the_nodes_has_its_vega():
    volatility = leaf(0.3, 0.3)
    lattice = tl.build(assets(leaf(100.0, 100.0).detach(), volatility, 4), 4, 60)
    tl.european(lattice, lambda x, t: x[:, 0].detach().numpy() > 140).backward()
    lower = (math.log(100 / 140) - 0.3**2 / 2) / 0.3
    true = -math.exp(-(lower**2) / 2) / math.sqrt(2 * math.pi) * (lower + 0.3) / 0.3
    assert float(volatility.grad.sum()) == pytest.approx(true, rel=0.15)
    with pytest.warns(UserWarning, match="payoff jumps"):
        tl.bermudan(lattice, lambda x, t: x[:, 0] * (x[:, 0] > 140))
    with warnings.catch_warnings(action="error"):
        tl.bermudan(lattice, lambda x, t: PAYOFFS["best"](x))


def test_a_payoff_that_is_a_table_by_node_keeps_its_own_derivative():
    volatility = leaf(0.3, 0.3)
    lattice = tl.build(assets(leaf(100.0, 100.0).detach(), volatility, 2), 2, 12)
    table = lattice.nodes[2][:, 0].square()
    (found,) = torch.autograd.grad(tl.european(lattice, lambda x, t: table), volatility)
    assert found.tolist() == pytest.approx([1e4 * 0.6 * math.exp(0.09), 0], abs=200)


def test_too_few_nodes_for_derivatives_get_a_note():
    spot = leaf(100.0, 100.0, 100.0)
    assert "derivatives can be wholly wrong. Use at least 30" in tl.build(assets(spot, 0.2, 1), 1, 12).notes[-1]
    assert not tl.build(assets(spot.detach(), 0.2, 1), 1, 12).notes


def twice(price, first, second):
    (slope,) = torch.autograd.grad(price, first, create_graph=True)
    return torch.autograd.grad(slope[0], second, create_graph=True)[0]


@pytest.mark.parametrize(("count", "steps", "tolerance"), [(1, 1, 0.03), (1, 6, 0.01), (2, 4, 0.08)])
def test_gamma_is_black_and_scholes(count, steps, tolerance):
    spot = leaf(*[100.0] * count)
    price = tl.european(tl.build(assets(spot, leaf(0.2), steps), steps), lambda x, t: (x[:, 0] - 100).relu())
    gamma = twice(price, spot, spot)[0]
    assert gamma.item() == pytest.approx(math.exp(-0.005) / math.sqrt(2 * math.pi) / 20, rel=tolerance)
    with pytest.raises(tl.LatticeError, match="refused"):
        torch.autograd.grad(gamma, spot)


@pytest.mark.parametrize(("count", "first", "second"), [(1, 1, 1), (1, 0, 1), (1, 1, 0), (2, 1, 1), (3, 0, 0)])
def test_other_second_derivatives_are_refused_with_the_remedy(count, first, second):
    inputs = leaf(*[100.0] * count), leaf(0.2)
    price = tl.european(tl.build(assets(*inputs, 2), 2, 10), lambda x, t: PAYOFFS["best"](x))
    with pytest.raises(tl.LatticeError, match="first derivative at two values"):
        twice(price, inputs[first], inputs[second])


def test_paths_and_single_stages_refuse_a_second_derivative():
    scale = leaf(1.0)
    paths = scale * torch.randn(200, 3, generator=torch.Generator().manual_seed(0)).cumsum(1)
    lattice, solution = tl.from_paths(paths, 5, today=0.0), tl.quantize(paths[None, :, 2:], nodes=4)
    for value in (tl.european(lattice, lambda x, t: x.relu()), solution.objective, solution.nodes.square().sum()):
        with pytest.raises(tl.LatticeError, match="refused"):
            twice(value, scale, scale)
