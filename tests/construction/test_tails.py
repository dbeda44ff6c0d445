import math

import numpy as np
import pytest
import torch

import torchlattice as tl
from experiments.helpers.baselines import black_scholes
from torchlattice.construction.one_stage import StageTask
from torchlattice.construction.tails import Compression


def call(lattice, strike, variable=0):
    return tl.european(lattice, lambda x, t: (x[:, variable] - strike).relu())


@pytest.mark.parametrize("seed", range(6))
def test_a_wide_price_keeps_its_calls_and_its_forwards(seed):
    random = np.random.default_rng(seed)
    volatility, steps = math.sqrt(random.uniform(1, 5)), int(random.integers(3, 12))
    process = tl.GeometricBrownian(100.0, volatility, dt=1 / steps)
    lattice = tl.build(process, steps, int(random.integers(20, 40)), seed=seed)
    for strike in (50, 100, 200):
        assert call(lattice, strike).item() == pytest.approx(black_scholes(100, strike, 0, volatility, 1), rel=0.015)
    assert tl.check(lattice).verdicts == ["arbitrage-free"]
    assert "tails are too heavy" in lattice.notes[-1] and "'x0' from stage" in lattice.notes[-1]


def test_a_wide_price_has_its_greeks():
    spot, volatility = (torch.tensor([value], dtype=torch.float64, requires_grad=True) for value in (100.0, 1.8))
    price = call(tl.build(tl.GeometricBrownian(spot, volatility, dt=1 / 6), 6, 30), 100)
    delta, vega = torch.autograd.grad(price, (spot, volatility), create_graph=True)
    density = math.exp(-(0.9**2) / 2) / math.sqrt(2 * math.pi)
    true = [(1 + math.erf(0.9 / math.sqrt(2))) / 2, 100 * density, density / 180]
    assert [delta.item(), vega.item(), torch.autograd.grad(delta, spot)[0].item()] == pytest.approx(true, rel=0.04)


@pytest.mark.parametrize(("count", "nodes", "tolerance"), [(2, 80, 0.08), (3, 50, 0.2)])
def test_several_wide_prices_have_their_greeks_and_a_note(count, nodes, tolerance):
    spot, volatility = (torch.full((count,), value, dtype=torch.float64, requires_grad=True) for value in (100, 1.9))
    lattice = tl.build(tl.GeometricBrownian(spot, volatility, dt=1 / 6), 6, nodes)
    delta, vega = torch.autograd.grad(call(lattice, 100), (spot, volatility))
    true = [(1 + math.erf(0.95 / math.sqrt(2))) / 2, 100 * math.exp(-(0.95**2) / 2) / math.sqrt(2 * math.pi)]
    assert [delta[0].item(), vega.sum().item()] == pytest.approx(true, rel=tolerance)
    assert "derivatives can be" in lattice.notes[-1]


def test_a_calm_variable_beside_a_wide_one_keeps_its_variance():
    lattice = tl.build(tl.GeometricBrownian([100.0, 100.0], [2.0, 0.2], dt=0.25, names=["wide", "calm"]), 4, 60)
    assert call(lattice, 100).item() == pytest.approx(black_scholes(100, 100, 0, 2.0, 1), rel=0.02)
    variance = lattice.probabilities[-1] @ (lattice.nodes[-1][:, 1] - 100).square()
    assert variance.item() == pytest.approx(1e4 * math.expm1(0.04), rel=0.02)
    assert "'wide'" in lattice.notes[-1] and "calm" not in lattice.notes[-1]


def test_a_rare_jump_that_the_nodes_hold_exactly_gets_no_note():
    lattice = tl.from_paths([[10.0, 10.0]] * 199 + [[10.0, 2.0]], 5)
    assert lattice.nodes[1][:, 0].tolist() == pytest.approx([2, 10]) and lattice.notes == []


def test_a_stage_that_cannot_be_corrected_is_solved_plainly(monkeypatch):
    corrected = StageTask._corrected
    monkeypatch.setattr(
        StageTask, "_corrected", lambda task, *draft: None if task.body.compression else corrected(task, *draft)
    )
    lattice = tl.build(tl.GeometricBrownian(100.0, 1.5, dt=1), 2, 10)
    assert tl.check(lattice).verdicts == ["arbitrage-free"]


@pytest.mark.parametrize("seed", range(5))
def test_compression_rises_and_is_undone(seed):
    normal = torch.randn(3, 500, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    samples = torch.stack([(2 * normal[..., 0]).exp(), normal[..., 1], 5 - 9.0 * (normal[..., 2] > 2.5)], 2)
    compression = Compression.needed(samples, torch.full((3,), 1 / 3, dtype=torch.float64))
    assert compression.heavy.tolist() == [True, False, True]
    compressed = compression(samples.requires_grad_())
    (slopes,) = torch.autograd.grad(compressed.sum(), samples)
    assert bool((slopes > 0).all()) and torch.allclose(slopes, compression.slope(samples))
    assert torch.allclose(compression.undo(compressed), samples)
    assert Compression.needed(normal, torch.full((3,), 1 / 3, dtype=torch.float64)) is None
