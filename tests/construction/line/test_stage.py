"""Whole lattices in one variable: what the interval path holds, and what it leaves to the general one."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlattice as tl
from tests.construction.processes import Clustering, Steps, assert_sound, last_covariance
from torchlattice.construction.line.stage import solve_on_a_line
from torchlattice.construction.one_stage import StageTask

GENERAL = tl.AugmentedLagrangian(kernel="torch")
SHOCKS = {
    "normal": lambda random, shape: random.normal(size=shape),
    "uniform": lambda random, shape: random.uniform(size=shape),
    "skewed": lambda random, shape: random.exponential(size=shape),
    "floored": lambda random, shape: random.normal(size=shape).clip(min=0),
    "two humps": lambda random, shape: random.normal(size=shape) + 8 * random.integers(2, size=shape),
}


@pytest.fixture
def general_stages(monkeypatch):
    calls, solve = [], StageTask.solve
    monkeypatch.setattr(StageTask, "solve", lambda *arguments: calls.append(1) or solve(*arguments))
    return calls


def hourly():
    return tl.MeanReverting(40.0, 300.0, 200.0, dt=1 / 8760)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    shock=st.sampled_from(sorted(SHOCKS)),
    parents=st.integers(1, 25),
    count=st.integers(4, 40),
    width=st.floats(0.02, 5),
    level=st.sampled_from([0.0, 3.0, -1e4]),
    unit=st.sampled_from([1e-12, 1.0, 1e12]),
    rarest=st.sampled_from([0.0, 0.01, 0.3]),
    room=st.sampled_from([0.5, np.inf]),
)
def test_a_stage_holds_every_aim_or_is_declined(seed, shock, parents, count, width, level, unit, rarest, room):
    random = np.random.default_rng(seed)
    forwards = unit * (level + random.normal(size=parents))
    shocks = SHOCKS[shock](random, (parents, 200))
    samples = forwards[:, None] + unit * width * (shocks - shocks.mean(1, keepdims=True))
    weights = random.dirichlet([2.0] * parents)
    bounds = forwards.min() - unit * room, forwards.max() + unit * room
    tensors = map(torch.from_numpy, (samples[..., None], forwards[:, None], weights))
    found = solve_on_a_line(*tensors, bounds, count, rarest / count, 0, lambda: random)
    if found is None:
        assert width < 2 or room < np.inf or shock != "normal" or rarest > 0.01 or parents == 1, "an easy stage"
        return
    nodes, transitions = found["nodes"].numpy()[:, 0], found["transitions"].numpy()
    assert len(nodes) == count and np.diff(nodes).min() > 0 and bounds[0] <= nodes[0] and nodes[-1] <= bounds[1]
    assert transitions.min() >= 0 and abs(transitions.sum(1) - 1).max() < 1e-12
    assert abs(transitions @ nodes - forwards).max() <= 1e-11 * max(abs(forwards).max(), unit * width)
    assert (weights @ transitions).min() > rarest / count
    kept = (transitions * (nodes - forwards[:, None]) ** 2).sum(1)
    assert weights @ kept == pytest.approx(weights @ samples.var(1), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("process", "steps", "nodes"),
    [
        (hourly(), 150, 10),
        (hourly(), 20, 50),
        (tl.GeometricBrownian(100.0, 0.3, dt=1 / 250), 120, 12),
        (tl.GeometricBrownian(100.0, 0.3, dt=1 / 12), 6, [10, 12, 14, 30, 27, 24]),
        (tl.Schwartz(40.0, 0.8, 5.0, dt=1 / 52, curve=np.linspace(40, 60, 30)), 30, 20),
        (tl.HullWhite({1: 0.03, 10: 0.035}, 0.01, 0.1, dt=0.25), 8, 20),
        (Clustering(), 10, 15),
    ],
)
def test_ordinary_models_never_need_the_general_path(process, steps, nodes, general_stages):
    lattice = tl.build(process, steps, nodes)
    assert_sound(lattice)
    assert not general_stages and not lattice.notes
    assert all(float(mass.min()) >= 0.01 / len(mass) for mass in lattice.probabilities[1:])


def test_a_long_lattice_keeps_the_variance_of_the_stage_and_of_each_parent():
    lattice, kept = tl.build(hourly(), 200, 15), np.exp(-2 * 200 / 8760)
    assert last_covariance(lattice).item() == pytest.approx(300**2 / 400 * (1 - kept**200), rel=0.005)
    own = (lattice.transitions[-1] * (lattice.nodes[-1].T - lattice.forwards[-1]) ** 2).sum(1)
    assert own.numpy() == pytest.approx(300**2 / 400 * (1 - kept), rel=0.06)


@pytest.mark.parametrize("process", [hourly(), tl.GeometricBrownian(100.0, 0.4, dt=0.1), Clustering()])
def test_distortion_and_variance_are_those_of_the_general_path(process):
    ours, general = (tl.build(process, 6, 16, solver=solver) for solver in (None, GENERAL))
    assert np.mean(ours.distortion) < 1.04 * np.mean(general.distortion)
    assert last_covariance(ours) == pytest.approx(last_covariance(general), rel=0.02)


@pytest.mark.parametrize(
    ("process", "settings"),
    [
        (Steps([1.0], lambda values, noise: values + (noise.uniform(1) - 0.5).sign()), {}),
        (Steps([1.0], lambda values, noise: values), {}),
        (hourly(), {"nodes": 3}),
        (hourly(), {"construction": "means"}),
        (hourly(), {"solver": GENERAL}),
    ],
    ids=["discrete", "constant", "three nodes", "means", "torch kernel"],
)
def test_what_does_not_suit_intervals_takes_the_general_path(process, settings, general_stages):
    assert_sound(tl.build(process, 2, **{"nodes": 10} | settings))
    assert len(general_stages) == 2


def test_heavy_tails_are_compressed_and_solved_by_intervals(general_stages):
    lattice = tl.build(tl.GeometricBrownian(100.0, 1.0, dt=1.0), 3, 20)
    assert_sound(lattice)
    assert not general_stages and "too heavy" in lattice.notes[0]
    call = tl.european(lattice, lambda x, t: (x[:, 0] - 100).relu(), discount=1.0)
    assert float(call) == pytest.approx(100 * math.erf(math.sqrt(3 / 8)), rel=0.01)


def test_asking_for_a_gradient_leaves_the_lattice_as_it_is():
    volatility = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    tracked, plain = (tl.build(tl.GeometricBrownian(100.0, each, dt=0.1), 5, 12) for each in (volatility, 0.3))
    assert all(map(torch.equal, tracked.nodes + tracked.transitions, plain.nodes + plain.transitions))
    assert tracked.distortion == plain.distortion and tracked.transitions[-1].requires_grad


def test_a_forward_outside_the_bounds_is_refused():
    process = Steps([1.0], lambda values, noise: values + 5 + noise.normal(1), upper=3.0)
    with pytest.raises(tl.InfeasibleError, match="outside the bounds"):
        tl.build(process, 1, 10)
