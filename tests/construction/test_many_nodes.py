"""Stages so large that their arcs are listed, and their gradient draws the samples again."""

import math

import numpy as np
import pytest
import torch

import torchlattice as tl
from tests.construction.processes import Steps, assert_sound, last_covariance
from torchlattice.construction import stages
from torchlattice.lattice.transitions import arcs_of
from torchlattice.tensors import arcs

WIDE = {"steps": 3, "nodes": 400, "samples": [8192, 64, 64]}


class TwoSpeeds:
    """Two levels, whose steps are three times as large after a fall of the first."""

    def initial(self):
        return [50.0, 20.0], torch.ones(1, dtype=torch.float64)

    def step(self, values, hidden, t, noise):
        shocks = noise.normal(2)
        return values + hidden * shocks, 1.0 + 2.0 * (shocks[:, :1] < 0).double()


def assets(dim=3):
    spot, volatility = (torch.full((dim,), value, dtype=torch.float64, requires_grad=True) for value in (100.0, 0.2))
    return spot, volatility, tl.GeometricBrownian(spot, volatility, dt=0.1)


def exchange(lattice):
    return tl.european(lattice, lambda x, t: (x[:, 0] - x[:, 1]).relu())


def is_listed(lattice):
    return all(step.targets is not None for step in arcs_of(lattice.transitions)[1:])


def test_a_wide_lattice_is_sound_and_has_margrabes_price_and_greeks():
    spot, volatility, process = assets()
    lattice = tl.build(process, **WIDE)
    assert is_listed(lattice)
    price = exchange(lattice)
    delta, vega = torch.autograd.grad(price, [spot, volatility])
    half = 0.2 * math.sqrt(2 * 0.3) / 2
    assert price.item() == pytest.approx(100 * math.erf(half / math.sqrt(2)), rel=0.015)
    assert delta[0].item() == pytest.approx((1 + math.erf(half / math.sqrt(2))) / 2, rel=0.04)
    assert vega.sum().item() == pytest.approx(100 * math.exp(-(half**2) / 2) * math.sqrt(0.3 / math.pi), rel=0.04)
    assert_sound(lattice)
    np.testing.assert_allclose(last_covariance(lattice), 1e4 * math.expm1(0.04 * 0.3) * np.eye(3), rtol=0.02, atol=2)


@pytest.mark.parametrize("dim", [1, 2])
def test_listed_arcs_give_the_gradient_that_matrices_do(monkeypatch, dim):
    found = []
    for most in (arcs.MOST_DENSE, 100):
        monkeypatch.setattr(arcs, "MOST_DENSE", most)
        spot, volatility, process = assets(dim)
        price = tl.european(tl.build(process, 3, 30), lambda x, t: (x.mean(1) - 100).relu())
        found.append(torch.cat([price[None], *torch.autograd.grad(price, [spot, volatility])]))
    torch.testing.assert_close(*found, rtol=1e-3, atol=0)


def test_drawing_the_samples_again_changes_no_derivative(monkeypatch):
    found = []
    for most in (stages._MOST_KEPT, 0):
        monkeypatch.setattr(stages, "_MOST_KEPT", most)
        spot, volatility, process = assets(2)
        price = exchange(tl.build(process, 3, 20))
        delta, vega = torch.autograd.grad(price, [spot, volatility], create_graph=True)
        found.append(torch.cat([price[None], delta, vega, *torch.autograd.grad(delta[0], spot)]))
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-12)


def test_a_process_that_does_not_repeat_its_draws_keeps_its_gradient(monkeypatch):
    monkeypatch.setattr(stages, "_MOST_KEPT", 0)
    own, size = np.random.default_rng(0), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    process = Steps([0.0, 0.0], lambda values, noise: values + size * torch.from_numpy(own.normal(size=values.shape)))
    lattice = tl.build(process, 2, 10)
    variance = lattice.probabilities[-1] @ lattice.nodes[-1].square().sum(1)
    assert torch.autograd.grad(variance, size)[0].item() == pytest.approx(2 * variance.item(), rel=0.01)


def test_a_process_may_get_new_attributes_before_the_backward_pass_but_not_new_values(monkeypatch):
    monkeypatch.setattr(stages, "_MOST_KEPT", 0)
    _, volatility, process = assets(2)
    price = exchange(tl.build(process, 2, 20))
    (before,) = torch.autograd.grad(price, volatility, retain_graph=True)
    process.volatility = 0.5
    assert torch.autograd.grad(price, volatility, retain_graph=True)[0].equal(before)
    volatility.data += 0.1
    with pytest.raises(tl.InputError, match="steps the process again"):
        price.backward()


def test_a_wide_build_with_a_hidden_state_resumes_and_does_not_depend_on_the_threads(tmp_path):
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        first = tl.build(TwoSpeeds(), **WIDE, checkpoint=tmp_path)
        max(tmp_path.glob("stage-*")).unlink()
        torch.set_num_threads(2)
        second = tl.build(TwoSpeeds(), **WIDE, checkpoint=tmp_path)
    finally:
        torch.set_num_threads(threads)
    assert is_listed(first) and len(list(tmp_path.glob("stage-*"))) == 3
    assert all(map(torch.equal, [*first.nodes, *first.transitions], [*second.nodes, *second.transitions]))
    assert_sound(first)
    np.testing.assert_allclose(last_covariance(first).diagonal(), 1 + 5 + 5, rtol=0.05)


@pytest.mark.parametrize(
    ("sizes", "reason"),
    [
        ({"steps": 50_001}, "limit of 50,000"),
        ({"steps": 2, "nodes": 20_001}, "limit is 20,000"),
        ({"steps": 2, "nodes": 5_001, "solver": tl.AugmentedLagrangian(kernel="torch")}, "default solver on the CPU"),
        ({"steps": 400, "nodes": 2_000}, "each may reach"),
    ],
)
def test_a_size_past_a_limit_is_refused_before_any_step(sizes, reason):
    with pytest.raises(tl.InputError, match=reason):
        tl.build(Steps([0.0, 0.0], lambda values, noise: pytest.fail("stepped")), **sizes)


@pytest.mark.parametrize(("dim", "nodes"), [(1, 600), (2, 3000)])
def test_the_first_stage_keeps_its_rare_nodes(dim, nodes):
    lattice = tl.build(tl.GeometricBrownian([100.0] * dim, 0.2, dt=0.1), 1, nodes, samples=2**16)
    assert len(lattice.nodes[1]) > 0.99 * nodes
    assert 0.01 / nodes <= lattice.probabilities[1].min() < 1e-4
