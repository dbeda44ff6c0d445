import gzip
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

import torchlattice as tl
from tests.export.readers import READERS
from tests.lattice.examples import AWKWARD_NAMES, full, lattices, random_lattice, uneven

every_format = pytest.mark.parametrize("format", READERS)


@every_format
@settings(derandomize=True, deadline=None, max_examples=15)
@given(lattice=lattices)
def test_an_independent_reader_finds_the_same_lattice(tmp_path_factory, format, lattice):
    path = tmp_path_factory.mktemp("export") / "out"
    assert all(file.is_file() for file in lattice.export(path, format=format))
    names, nodes, transitions = READERS[format](path)
    assert names == lattice.names
    assert [np.array(stage).tolist() for stage in nodes] == [stage.tolist() for stage in lattice.nodes]
    for t, matrix in enumerate(transitions):
        np.testing.assert_allclose(matrix, lattice.transitions[t], rtol=1e-14)
        assert all(1 - 1e-14 < total(row) <= 1 for row in matrix for total in (sum, math.fsum, np.sum))
        errors = np.array(matrix) @ nodes[t + 1] - lattice.forwards[t].numpy()
        assert (abs(errors) <= 1e-14 * np.abs(nodes[t + 1]).max(0)).all()


@every_format
def test_another_tools_rounding_is_cleaned(tmp_path, format):
    row = [*np.float32([1 / 3] * 3), -1e-12, -0.0]
    tl.Lattice(nodes=[[2], range(5)], transitions=[[row]]).export(tmp_path / "out", format=format)
    (written,) = READERS[format](tmp_path / "out")[2][0]
    np.testing.assert_allclose(written, [1 / 3] * 3 + [0, 0], rtol=1e-14)
    assert not np.signbit(written).any()


@every_format
def test_a_faulty_lattice_is_refused_and_the_earlier_export_survives(tmp_path, format):
    uneven().export(tmp_path / "out", format=format)
    with pytest.raises(tl.InputError, match="stage 0, node 0 are not probabilities"):
        tl.Lattice(nodes=[[1], [0, 2]], transitions=[[[0.5, 0.4]]]).export(tmp_path / "out", format=format)
    with pytest.raises(tl.InputError, match=r"nodes\[1\] must be finite"):
        tl.Lattice(nodes=[[1], [0, np.nan]], transitions=[[[0.5, 0.5]]]).export(tmp_path / "out", format=format)
    assert READERS[format](tmp_path / "out")[0] == ["spot", "rate"]


@every_format
def test_names_stay_text(tmp_path, format):
    random_lattice(dim=5, names=AWKWARD_NAMES).export(tmp_path / "out", format=format)
    changed = {"msppy": {"=1+2": "'=1+2"}, "csv": {"=1+2": "'=1+2", "probability": "probability_"}}.get(format, {})
    assert READERS[format](tmp_path / "out")[0] == [changed.get(name, name) for name in AWKWARD_NAMES]


@every_format
def test_an_unwritable_place_is_refused(tmp_path, format):
    (tmp_path / "file").touch()
    with pytest.raises(tl.InputError, match="Cannot write"):
        uneven().export(tmp_path / "file" / "out", format=format)


def test_a_folder_is_replaced_whole_or_not_at_all(tmp_path):
    (tmp_path / "arcs.csv").mkdir()
    with pytest.raises(tl.InputError, match="is a folder"):
        uneven().export(tmp_path, format="csv")
    assert [path.name for path in tmp_path.iterdir()] == ["arcs.csv"]


def test_a_shorter_lattice_leaves_no_stale_stages(tmp_path):
    (tmp_path / "mine.csv").touch()
    random_lattice(widths=(2, 2, 2, 2)).export(tmp_path, format="msppy")
    written = uneven().export(tmp_path, format="msppy")
    assert set(tmp_path.iterdir()) == {*written, tmp_path / "mine.csv"}


def test_a_gz_name_gets_gzip(tmp_path):
    (packed,), (plain,) = uneven().export(tmp_path / "a.json.gz"), uneven().export(tmp_path / "a.json")
    assert gzip.decompress(packed.read_bytes()) == plain.read_bytes()


def test_an_unknown_format_lists_the_known(tmp_path):
    with pytest.raises(tl.InputError, match="mspformat, markovian, msppy, csv"):
        uneven().export(tmp_path / "out", format="sddp")


def test_frames():
    nodes, arcs = full(["spot", "rate"]).to_frames()
    assert list(nodes) == ["stage", "node", "date", "probability", "spot", "rate", "forward_spot", "forward_rate"]
    assert nodes.iloc[2].tolist() == [1, 1, "2020-02-29", 0.5, 110, 3, 110, 3]
    assert nodes["forward_spot"].isna().tolist() == [False] * 3 + [True] * 4
    assert len(arcs) == 7
    assert arcs.iloc[-1].to_dict() == {"stage": 1, "node": 1, "successor": 3, "probability": 0.25}


def test_a_variable_never_overwrites_a_column():
    nodes, _ = replace(uneven(), names=["stage", "stage_"]).to_frames()
    assert nodes.loc[0, ["stage", "stage__", "stage_"]].tolist() == [0, 100, 2]
