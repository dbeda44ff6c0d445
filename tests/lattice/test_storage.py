import json
import pickle
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import torch
from hypothesis import given, settings

import torchlattice as tl
from tests.lattice.examples import full, lattices, uneven

# Never write this file again: it stands for the files that users have saved.
FORMAT_1 = Path(__file__).with_name("format1.safetensors")


def plain(value):
    if hasattr(value, "__dataclass_fields__"):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def test_a_format_1_file_opens_whole():
    assert plain(tl.load(FORMAT_1)) == plain(full())


@settings(derandomize=True, deadline=None, max_examples=15)
@given(lattice=lattices)
def test_round_trip_is_exact(tmp_path_factory, lattice):
    path = tmp_path_factory.mktemp("saved") / "решётка [1].safetensors"
    lattice.save(path)
    assert plain(tl.load(path)) == plain(lattice)


def test_the_same_lattice_gives_the_same_bytes(tmp_path):
    full().save(tmp_path / "first")
    tl.load(tmp_path / "first").save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


def test_gradients_shared_memory_and_strides_save(tmp_path):
    values = torch.tensor([[1.0, 3.0], [2.0, 4.0]], dtype=torch.float64, device="cpu", requires_grad=True).T
    lattice = tl.Lattice(nodes=[values[:1], values, values], transitions=[[[1, 0]], np.eye(2)])
    lattice.save(tmp_path / "saved")
    assert tl.load(tmp_path / "saved").nodes[2].tolist() == [[1, 2], [3, 4]]


def test_config_is_saved_as_json(tmp_path):
    replace(uneven(), config={"path": Path("a.csv"), "nodes": np.int64([2, 4]), 3: (1,)}).save(tmp_path / "saved")
    assert tl.load(tmp_path / "saved").config == {"path": "a.csv", "nodes": [2, 4], "3": [1]}


def test_a_failed_save_keeps_the_earlier_file(tmp_path):
    uneven().save(tmp_path / "saved")
    with pytest.raises(tl.InputError, match="Cannot save the config"):
        replace(full(), config={"solver": object()}).save(tmp_path / "saved")
    with pytest.raises(tl.InputError, match="Cannot write"):
        full().save(tmp_path / "saved" / "below a file")
    assert plain(tl.load(tmp_path / "saved")) == plain(uneven())
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


def test_a_file_that_could_not_be_opened_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr("torchlattice.lattice.storage.MAX_RECORD_BYTES", 1000)
    with pytest.raises(tl.InputError, match="limit of 1,000 bytes"):
        replace(uneven(), config={"text": "x" * 1000}).save(tmp_path / "saved")
    assert not list(tmp_path.iterdir())


def test_a_flipped_bit_never_changes_the_lattice_silently(tmp_path):
    original, path = FORMAT_1.read_bytes(), tmp_path / "flipped"
    for position in range(0, len(original), 7):
        path.write_bytes(original[:position] + bytes([original[position] ^ 1]) + original[position + 1 :])
        with pytest.raises(tl.InputError):
            tl.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a saved lattice"),
        (FORMAT_1.read_bytes()[:-9], "cut short"),
        (pickle.dumps({"nodes": [1.0]}), "not a saved lattice"),
        (safetensors.numpy.save({"weight": np.ones(2)}), "safetensors file but not a lattice"),
        (safetensors.numpy.save({}, {"torchlattice": json.dumps({"format": 3})}), "format 3.*Upgrade"),
        (safetensors.numpy.save({}, {"torchlattice": "[]"}), "metadata cannot be read"),
    ],
    ids=["empty", "truncated", "pickle", "foreign", "newer", "metadata"],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(tl.InputError, match=message):
        tl.load(tmp_path / "file")


def test_a_missing_file_and_a_folder_are_told_apart(tmp_path):
    with pytest.raises(tl.InputError, match="does not exist"):
        tl.load(tmp_path / "absent")
    with pytest.raises(tl.InputError, match="is a folder"):
        tl.load(tmp_path)
