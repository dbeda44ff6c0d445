import re

import numba
import numpy as np
import pytest
import torch

from tests.private_api import relying_on
from torchlattice.tensors.neighbours import simd
from torchlattice.tensors.neighbours.search import first_within, nearest, roughly_nearest, squared_spacing


@pytest.mark.parametrize(("count", "dim"), [(40, 3), (700, 3), (700, 12)])
def test_the_search_agrees_with_measuring_every_distance(count, dim):
    random = np.random.default_rng(0)
    nodes, points = (torch.from_numpy(random.normal(size=(rows, dim))) for rows in (count, 500))
    expected = torch.cdist(nodes, nodes).fill_diagonal_(torch.inf).amin(1)
    torch.testing.assert_close(squared_spacing(nodes), expected.square())
    assert nearest(points, nodes)[1].equal(torch.cdist(points, nodes).argmin(1))


def test_of_equal_nodes_a_tree_takes_the_first():
    nodes = torch.from_numpy(np.random.default_rng(0).normal(size=(300, 2)))
    assert nearest(nodes + 1e-9, nodes.repeat(3, 1))[1].tolist() == list(range(300))


@pytest.mark.parametrize("seed", range(12))
def test_the_compiled_search_finds_a_node_as_near_as_the_nearest(seed):
    random = np.random.default_rng(seed)
    count, dim, scale = random.integers(64, 3000), random.choice([1, 2, 5, 11]), 10.0 ** random.integers(-3, 4)
    nodes = torch.from_numpy(scale * random.standard_t(3, size=(count, dim)))
    points = torch.cat([nodes[:200], torch.from_numpy(scale * random.standard_t(2, size=(500, dim)))])
    found, exact = roughly_nearest(points, nodes)[0].sqrt(), nearest(points, nodes)[0].sqrt()
    assert ((found - exact).abs() <= 1e-6 * points.norm(dim=1)).all()


def test_many_equal_nodes_do_not_hide_the_nearest():
    nodes = torch.cat([torch.zeros(400, 2), torch.ones(1, 2)]).double()
    distances, numbers = roughly_nearest(torch.tensor([[0.1, 0.0], [0.9, 1.0]]).double(), nodes)
    assert distances.tolist() == pytest.approx([0.01, 0.01]) and numbers[1] == 400


@pytest.mark.parametrize("count", [20, 600])
def test_twins_are_given_the_first_of_them(count):
    nodes = torch.from_numpy(np.random.default_rng(0).normal(size=(count, 4)))
    nodes[[7, 15]] = nodes[3] + 1e-4
    assert first_within(nodes, 1e-3).tolist() == [3 if node in (7, 15) else node for node in range(count)]


def test_lanes_may_be_infinite():
    @numba.njit
    def reduced(values):
        return simd.smallest(simd.load(values, 0)), simd.total(simd.load(values, 0))

    with relying_on("numba", "tensors/neighbours/simd.py"):
        for values in np.where(np.eye(simd.LANES + 1, simd.LANES), -3, np.inf).astype(np.float32):
            assert reduced(values) == (values.min(), np.inf)
    assert not re.search(r"\b(fast|ninf|nnan)\b", reduced.inspect_llvm(reduced.signatures[0]))
