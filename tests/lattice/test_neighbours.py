import numpy as np
import pytest
import torch

from torchlattice.lattice.neighbours import nearest_of, spacing


@pytest.mark.parametrize(("count", "dim"), [(40, 3), (700, 3), (700, 12)])
def test_the_search_agrees_with_measuring_every_distance(count, dim):
    random = np.random.default_rng(0)
    nodes, points = (torch.from_numpy(random.normal(size=(rows, dim))) for rows in (count, 500))
    expected = torch.cdist(nodes, nodes).fill_diagonal_(torch.inf).amin(1)
    torch.testing.assert_close(spacing(nodes), expected)
    assert nearest_of(points, nodes).equal(torch.cdist(points, nodes).argmin(1))


def test_of_equal_nodes_a_tree_takes_the_first():
    nodes = torch.from_numpy(np.random.default_rng(0).normal(size=(300, 2)))
    assert nearest_of(nodes + 1e-9, nodes.repeat(3, 1)).tolist() == list(range(300))
