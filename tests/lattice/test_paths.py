from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import torchlattice as tl
from tests.lattice.examples import full, lattices, uneven
from torchlattice.lattice import paths as paths_module


def test_simulated_arcs_have_their_probabilities():
    lattice = uneven()
    visited = lattice.locate(lattice.simulate(40_000)).numpy()
    counts = np.zeros((2, 4))
    np.add.at(counts, (visited[:, 1], visited[:, 2]), 1)
    expected = 0.5 * lattice.transitions[1].numpy()
    np.testing.assert_allclose(counts / 40_000, expected, atol=0.008)
    assert not counts[expected == 0].any()


def test_simulation_follows_its_seed_alone():
    before = torch.get_rng_state()
    first, again, other = (uneven().simulate(50, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


@settings(derandomize=True, deadline=None, max_examples=25)
@given(lattices)
def test_locate_finds_the_nodes_of_simulated_paths(lattice):
    paths = lattice.simulate(30)
    located = lattice.locate(paths)
    assert all(torch.equal(nodes[located[:, t]], paths[:, t]) for t, nodes in enumerate(lattice.nodes))


def test_locate_uses_the_stage_metric_in_any_block_size(monkeypatch):
    lattice = full()
    paths = np.random.default_rng(0).normal([100, 2], [20, 3], (500, 3, 2))
    offsets = paths[:, 2, None] - lattice.nodes[2].numpy()
    distances = np.einsum("pni,ij,pnj->pn", offsets, np.linalg.inv(lattice.scale[2].numpy()), offsets)
    whole = lattice.simulate(100)
    monkeypatch.setattr(paths_module, "BLOCK", 28)
    assert lattice.locate(paths)[:, 2].tolist() == distances.argmin(1).tolist()
    assert torch.equal(lattice.simulate(100), whole)


def test_without_a_scale_units_and_origin_do_not_matter():
    lattice, unit = uneven(), np.array([1.0, 1e6])
    paths = np.random.default_rng(0).normal([100, 2], [20, 3], (200, 3, 2))
    moved = replace(lattice, nodes=[nodes.numpy() * unit + 1e10 for nodes in lattice.nodes])
    assert torch.equal(moved.locate(paths * unit + 1e10), lattice.locate(paths))


def test_one_variable_needs_no_last_axis():
    lattice = tl.Lattice(nodes=[[1], [0, 4]], transitions=[[[0.75, 0.25]]])
    assert lattice.locate([[1, 1.9], [1, 2.1]]).tolist() == [[0, 0], [0, 1]]


def test_bad_requests_are_refused():
    lattice = uneven()
    with pytest.raises(tl.InputError, match="Include stage 0"):
        lattice.locate(np.zeros((5, 2, 2)))
    with pytest.raises(tl.InputError, match="path 0, stage 1, variable 'rate'"):
        lattice.locate([[[1, 1], [1, np.nan], [1, 1]]])
    with pytest.raises(tl.InputError, match="positive definite"):
        replace(lattice, scale=np.zeros((3, 2, 2))).locate(np.zeros((1, 3, 2)))
    with pytest.raises(tl.InputError, match="count"):
        lattice.simulate(0)
    with pytest.raises(tl.InputError, match="limit"):
        lattice.simulate(10**12)


@pytest.mark.parametrize("row", [[0, 0], [1.5, -0.5], [np.nan, 1]])
def test_rows_that_are_not_probabilities_cannot_be_simulated(row):
    with pytest.raises(tl.InputError, match="stage 0, node 0"):
        tl.Lattice(nodes=[[1], [0, 4]], transitions=[[row]]).simulate(3)
