import json
from types import SimpleNamespace

import pandas as pd
import pytest

import torchlattice as tl
from tests.export.test_importing import node, written

LOW = {"low": 1.0}
HIGH = {"high": 1.0}
EVEN = {"low": 0.5, "high": 0.5}


def starting(folder, *starts):
    """A file with a first node for each (state, successors), before two nodes with x = 0 and x = 8."""
    first = {f"start{number}": node(0, *start) for number, start in enumerate(starts)}
    return written(folder, {**first, "low": node(1, {"x": 0}), "high": node(1, {"x": 8})})


def listed(tensors):
    return [tensor.tolist() for tensor in tensors]


def test_equal_nodes_are_merged_and_their_rows_averaged(tmp_path):
    imported = tl.import_lattice(starting(tmp_path, ({"x": 2}, LOW), ({"x": 2}, EVEN)))
    assert listed(imported.nodes) == [[[2]], [[0], [8]]]
    assert listed(imported.transitions) == [[[0.75, 0.25]]]
    (note,) = imported.notes
    assert "2 first nodes" in note
    assert "rows differed" in note


def test_equal_rows_keep_their_digits(tmp_path):
    imported = tl.import_lattice(starting(tmp_path, *[({"x": 2}, {"low": 0.3, "high": 0.7})] * 300))
    assert listed(imported.transitions) == [[[0.3, 0.7]]]
    assert "differed" not in imported.notes[0]


def test_unequal_nodes_get_a_root_after_merging(tmp_path):
    imported = tl.import_lattice(starting(tmp_path, ({"x": 5}, HIGH), *[({"x": 1}, LOW)] * 3))
    assert listed(imported.nodes) == [[[2]], [[5], [1]], [[0], [8]]]
    assert listed(imported.transitions) == [[[0.25, 0.75]], [[0, 1], [1, 0]]]
    assert "merged, which leaves 2" in imported.notes[0]
    assert "shift by one" in imported.notes[1]


def test_faulty_rows_are_not_averaged_away(tmp_path):
    imported = tl.import_lattice(starting(tmp_path, ({"x": 2}, {"low": 0.9}), ({"x": 2}, {"low": 1.1})))
    assert not tl.check(imported).ok


def test_empty_first_states_are_equal(tmp_path):
    imported = tl.import_lattice(starting(tmp_path, ({}, LOW), ({}, HIGH)))
    assert listed(imported.nodes) == [[[4]], [[0], [8]]]
    assert len(imported.notes) == 2


def test_an_empty_state_behind_a_root_takes_the_mean_of_its_successors(tmp_path):
    path = starting(tmp_path, ({}, EVEN), ({"x": 2}, LOW))
    imported = tl.import_lattice(path)
    assert listed(imported.nodes[:2]) == [[[3]], [[4], [2]]]
    assert imported.forwards[0].tolist() == [[3]]
    with pytest.raises(tl.InputError, match="the forward rule needs it"):
        tl.import_lattice(path, forwards=lambda values, t: values)


def test_a_rule_counts_the_stages_of_the_file_and_spares_the_root(tmp_path):
    path = starting(tmp_path, ({"x": 2}, EVEN), ({"x": 4}, HIGH))
    process = SimpleNamespace(names=["spot"], forwards=lambda values, t: values * [2][t])
    imported = tl.import_lattice(path, forwards=process, names=["spot"])
    assert listed(imported.forwards) == [[[3]], [[4], [8]]]
    assert imported.notes == tl.import_lattice(path).notes
    assert tl.check(imported).ok


@pytest.mark.parametrize("format", ["markovian", "msppy"])
def test_the_first_matrix_weighs_the_first_nodes(tmp_path, format):
    nodes = [[1, 1, 5, 7], [0, 8]]
    matrices = [[[0.125, 0.375, 0.5, 0]], [[1, 0], [0, 1], [0.5, 0.5], [0, 1]]]
    path = written(tmp_path, json.dumps({"nodes": nodes, "transition_matrices": matrices}))
    for t in range(2):
        pd.DataFrame(nodes[t]).to_csv(tmp_path / f"Markov_states_{t}.csv")
        pd.DataFrame(matrices[t]).to_csv(tmp_path / f"transition_matrix_{t}.csv")
    imported = tl.import_lattice(tmp_path if format == "msppy" else path)
    assert listed(imported.nodes) == [[[3]], [[1], [5], [7]], [[0], [8]]]
    assert listed(imported.transitions) == [[[0.5, 0.5, 0]], [[0.25, 0.75], [0.5, 0.5], [0, 1]]]
