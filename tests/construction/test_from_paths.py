import numpy as np
import pytest
import torch

import torchlattice as tl
from tests.construction.processes import arrays, assert_sound, last_covariance


def prices(count, steps, dim, drift):
    shocks = np.random.default_rng(0).standard_normal((count, steps, dim))
    returns = (drift - 0.02) / 3 + 0.2 * shocks / 3**0.5
    return 100 * np.exp(np.concatenate([np.zeros((count, 1, dim)), returns.cumsum(1)], 1))


def test_the_max_call_has_its_published_price():
    growth = np.exp(-0.05 / 3)
    lattice = tl.from_paths(prices(50_000, 9, 2, -0.05), 100, forwards=lambda values, t: values * growth)
    assert_sound(lattice)
    assert all(
        torch.equal(forwards, nodes * growth) for forwards, nodes in zip(lattice.forwards, lattice.nodes, strict=False)
    )
    price = tl.bermudan(lattice, lambda x, t: (x.amax(1) - 100).clamp_min(0), discount=growth).value
    assert float(price) == pytest.approx(13.902, rel=0.015)


def test_without_a_rule_the_paths_means_are_kept():
    random, paths = np.random.default_rng(1), np.zeros((20_000, 5))
    for t in range(4):
        paths[:, t + 1] = 1 + 0.5 * paths[:, t] + random.standard_normal(20_000)
    lattice = tl.from_paths(paths, 12)
    assert_sound(lattice)
    parents, forwards, mass = arrays([lattice.nodes[3], lattice.forwards[3], lattice.probabilities[3]])
    assert forwards[mass > 0.03] == pytest.approx(1 + 0.5 * parents[mass > 0.03], abs=0.1)
    assert float(lattice.probabilities[4] @ lattice.nodes[4]) == pytest.approx(paths[:, 4].mean(), rel=1e-9)
    assert last_covariance(lattice)[0, 0] == pytest.approx(paths[:, 4].var(), rel=0.03)
    assert lattice.rules == ["mean"]


def test_a_rule_far_from_the_paths_drift_keeps_their_risk():
    lattice = tl.from_paths(prices(10_000, 6, 1, 0.5), 15, forwards=lambda values, t: values)
    assert last_covariance(lattice)[0, 0] == pytest.approx(1e4 * np.expm1(0.08), rel=0.08)


def test_paths_that_start_apart_get_a_root_at_their_mean():
    paths = prices(3_000, 3, 1, 0.0)[:, 1:]
    with pytest.warns(UserWarning, match="give today="):
        lattice = tl.from_paths(paths[:, :2].astype(np.float32), 10)
    assert float(lattice.nodes[0]) == pytest.approx(paths[:, 0].mean())
    assert last_covariance(lattice)[0, 0] == pytest.approx(paths[:, 1].var(), rel=0.01)
    assert "start at different values" in lattice.notes[0]


@pytest.mark.parametrize("count", [1, 3, 40])
def test_few_paths_are_no_error(count):
    lattice = tl.from_paths(prices(count, 3, 2, 0.0), 10, names=["a", "b"])
    assert_sound(lattice)
    assert min(stage.min() for stage in lattice.nodes) > 0


def test_gradients_reach_the_paths():
    size = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    walks = torch.from_numpy(np.log(prices(5_000, 3, 1, 0.02) / 100))
    lattice = tl.from_paths(size * walks, 10)
    (lattice.probabilities[3] @ lattice.nodes[3][:, 0] ** 2).backward()
    assert size.grad.item() == pytest.approx(4 * walks[:, 3].square().mean().item(), rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"paths": np.ones(5)}, "must have shape"),
        ({"paths": np.ones((5, 1, 2))}, "at least one step"),
        ({"paths": [[1, 2], [1, np.nan]]}, "path 1, stage 1"),
        ({"forwards": np.ones(3)}, "function of"),
        ({"forwards": lambda values, t: values[0]}, r"forwards\(\) at stage 0"),
        ({"names": ["a", "b"]}, "names must be 1"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(tl.InputError, match=message):
        tl.from_paths(**{"paths": prices(20, 2, 1, 0.0), "nodes": 3} | arguments)
