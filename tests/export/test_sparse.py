"""Exports of a lattice whose large steps are lists of arcs."""

import numpy as np
import pytest
import torch

import torchlattice as tl
from tests.lattice.examples import has_no_matrix, wide
from torchlattice.export import arrays


@pytest.mark.parametrize("format", ["mspformat", "markovian", "msppy"])
def test_a_wide_lattice_comes_back_and_stays_sparse(tmp_path, format):
    lattice, steps = wide()
    lattice.export(tmp_path / "out", format)
    back = tl.import_lattice(tmp_path / "out")
    assert has_no_matrix(lattice)
    assert has_no_matrix(back)
    torch.testing.assert_close(list(back.transitions), [arcs.dense() for arcs in steps], rtol=0, atol=1e-15)


def test_the_tables_and_the_tree_have_the_arcs():
    lattice, steps = wide()
    nodes, arcs = lattice.to_frames()
    last = arcs[arcs.stage == 2]
    matrix = steps[2].dense().numpy()
    assert np.array_equal(last[["node", "successor"]], np.argwhere(matrix))
    np.testing.assert_allclose(last.probability, matrix[matrix > 0], atol=1e-15)
    np.testing.assert_allclose(nodes.probability, torch.cat(lattice.probabilities), atol=1e-15)
    *_, parent, leaf = lattice.to_tree().scenario("scen5000")
    assert leaf.conditional_probability == pytest.approx(matrix[parent.number, leaf.number])
    assert has_no_matrix(lattice)


@pytest.mark.parametrize("format", ["markovian", "msppy"])
def test_whole_matrices_that_are_too_large_are_refused(tmp_path, monkeypatch, format):
    monkeypatch.setattr(arrays, "MOST_WRITTEN", 200_000)
    with pytest.raises(tl.InputError, match=r"221,000 entries.*mspformat or csv"):
        wide()[0].export(tmp_path / "out", format)
    assert not list(tmp_path.iterdir())
