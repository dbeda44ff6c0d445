import math

import pytest
import torch

import torchlattice as tl
from experiments.baselines import binomial, black_scholes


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
