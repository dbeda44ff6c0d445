import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlattice as tl
from tests.construction.processes import Clustering, Steps, arrays, assert_sound, last_covariance


def brownian(spot=(100.0,), volatility=0.2, **more):
    return tl.GeometricBrownian(list(spot), volatility, rate=0.05, dt=0.1, **more)


def same(one, other):
    pairs = zip(one.nodes + one.transitions, other.nodes + other.transitions, strict=True)
    return all(torch.equal(*pair) for pair in pairs)


@settings(max_examples=10)
@given(st.integers(1, 3), st.integers(5, 20), st.floats(0.01, 0.8), st.integers(-6, 6), st.integers(0, 99))
def test_every_lattice_is_sound(dim, nodes, volatility, unit, seed):
    lattice = tl.build(brownian([10.0**unit] + [1.0] * (dim - 1), volatility), 3, nodes, samples=64, seed=seed)
    assert_sound(lattice)
    assert all(stage.min() > 0 and len(stage) <= nodes for stage in lattice.nodes)
    for parents, forwards in zip(lattice.nodes, lattice.forwards, strict=False):
        torch.testing.assert_close(forwards, parents * np.exp(0.005), rtol=1e-14, atol=0)


def test_a_seed_repeats_and_the_global_state_is_untouched():
    process = Steps([0.0], lambda values, noise: values + torch.randn_like(values))

    def state():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = state()
    first, second, other = (tl.build(process, 2, 6, seed=seed) for seed in (3, 3, 4))
    assert state() == before
    assert same(first, second) and not same(first, other)


def test_a_change_of_unit_changes_only_the_unit():
    plain, scaled = (tl.build(brownian([100.0, unit]), 4, 20) for unit in (1.0, 1e6))
    assert scaled.distortion == pytest.approx(plain.distortion, rel=0.02)
    assert last_covariance(scaled)[1, 1] == pytest.approx(1e12 * last_covariance(plain)[1, 1], rel=1e-3)


def test_nodes_and_samples_may_be_lists():
    rows = []
    process = Steps([0.0], lambda values, noise: rows.append(len(values)) or values + noise.normal(1))
    lattice = tl.build(process, 3, [3, 8, 5], samples=np.array([100, 40, 30]))
    assert [len(stage) for stage in lattice.nodes] == [1, 3, 8, 5]
    assert rows == [100, 3 * 40, 8 * 30]


def test_a_budget_goes_where_the_variance_is():
    widths = [len(stage) for stage in tl.build(brownian(), 6, budget=91).nodes]
    assert sum(widths) == 91 and widths[1] < widths[3] < widths[6]
    assert widths[6] / widths[1] == pytest.approx(6 ** (1 / 3), rel=0.2)


def test_the_hidden_state_follows_its_node():
    lattice = tl.build(Clustering(), 2, 20)
    (parents, nodes), matrix = arrays(lattice.nodes[1:]), arrays(lattice.transitions)[1]
    variances = matrix @ nodes[:, 0] ** 2 - (matrix @ nodes[:, 0]) ** 2
    assert variances[(parents[:, 0] < 49.5) & (parents[:, 0] > 48.5)] == pytest.approx(9, rel=0.15)
    assert variances[(parents[:, 0] > 50.5) & (parents[:, 0] < 51.5)] == pytest.approx(1, rel=0.15)


def test_a_module_in_float32_is_stepped_in_bounded_batches():
    class Generator(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.cell, self.rows = torch.nn.GRUCell(1, 3), []

        def initial(self):
            return torch.zeros(1), torch.zeros(3)

        def step(self, values, hidden, t, noise):
            self.rows.append(len(values))
            hidden = self.cell(values, hidden)
            return values + noise.normal(1) * (1 + hidden[:, :1] ** 2), hidden

    generator = Generator()
    lattice = tl.build(generator, 2, 5, samples=[20_000, 64])
    assert max(generator.rows) < 20_000 and lattice.nodes[2].dtype == torch.float64
    (lattice.probabilities[2] @ lattice.nodes[2][:, 0] ** 2).backward()
    assert generator.cell.bias_ih.grad.abs().sum() > 0


@pytest.mark.parametrize(
    "process",
    [
        brownian([100.0, 3.0], [0.2, 0.0]),
        brownian([100.0, 100.0], correlation=[[1, 1], [1, 1]]),
        brownian(volatility=0.0),
        Steps([0.0], lambda values, noise: values + 2.0 * (noise.uniform(1) < 0.5) - 1, fair=True),
        Steps([0.1], lambda values, noise: (values + 0.3 * noise.normal(1)).clamp(0, 1), lower=0, upper=1),
        Steps([0.5, 0.5], lambda v, noise: (v + 0.5 * v.sqrt() * noise.normal(2)).clamp_min(0), fair=True, lower=0),
    ],
    ids=["constant", "identical", "certain", "binomial", "boxed", "absorbed"],
)
def test_degenerate_processes_are_no_error(process):
    assert_sound(tl.build(process, 4, 12, samples=128))


def test_a_binomial_walk_gives_its_own_tree():
    lattice = tl.build(Steps([0.0], lambda values, noise: values + 2.0 * (noise.uniform(1) < 0.5) - 1), 4, 10)
    assert lattice.nodes[4][:, 0].tolist() == pytest.approx([-4, -2, 0, 2, 4])
    assert (16 * lattice.probabilities[4]).tolist() == pytest.approx([1, 4, 6, 4, 1])


def test_the_papers_construction_steps_on_from_its_samples():
    calls = []

    def move(values, noise):
        calls.append((values.clone(), values + noise.normal(1)))
        return calls[-1][1]

    lattice = tl.build(Steps([1.5], move, fair=True), 3, 6, samples=128, construction="paper")
    assert_sound(lattice)
    assert torch.isin(calls[1][0], calls[0][1]).all()
    assert calls[1][0].view(-1, 128).mean(1)[1:].tolist() == pytest.approx(lattice.nodes[1][1:, 0].tolist(), abs=0.25)
    assert min(stage.min() for stage in lattice.nodes) >= 0
    assert all(torch.equal(scale, torch.ones_like(scale)) for scale in lattice.scale)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"nodes": [5, 5]}, "list of 3"),
        ({"nodes": 2.5}, "nodes must be a whole number"),
        ({"samples": [5, 0, 5]}, r"samples\[1\]"),
        ({"budget": 30}, "Both nodes and budget"),
        ({"nodes": None, "budget": 3}, "budget must be a whole number, at least 4"),
        ({"construction": "best"}, "matched, means, paper"),
        ({"solver": "sqp"}, "solver must be"),
        ({"min_probability": 2}, "min_probability"),
        ({"steps": 10**9}, "limit"),
        ({"nodes": 10**6}, "nodes in one stage"),
        ({"samples": 10**9}, "nodes x samples x variables"),
        ({"steps": 10_000, "nodes": 100, "samples": 10_000}, "steps x nodes x samples"),
        ({"process": np.zeros((4, 3))}, "from_paths"),
        ({"process": Steps([0.0], lambda values, noise: values[:, 0])}, r"stage 0 to stage 1 returned values of shape"),
        ({"process": Steps([0.0], lambda values, noise: values / values)}, "stage 0 to stage 1 must be finite"),
        ({"process": Steps([-1.0], lambda values, noise: values, lower=0)}, "Stage 0: variable 'x0'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(tl.InputError, match=message):
        tl.build(**{"process": brownian(), "steps": 3, "nodes": 5} | arguments)


def test_infeasible_stages_are_named():
    with pytest.raises(tl.InfeasibleError, match=r"Stage 2: .* takes 3 nodes"):
        tl.build(brownian([1.0, 1.0]), 2, [6, 2], samples=32)
    falling = Steps([1.0], lambda values, noise: values + noise.normal(1), lower=0, names=["gas"])
    falling.forwards = lambda values, t: values - 2
    with pytest.raises(tl.InfeasibleError, match=r"Stage 1: .*parent 0, variable 'gas'"):
        tl.build(falling, 2, 5)
