"""Format 2, which holds a large step as the rows of its arcs."""

from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import torch

import torchlattice as tl
from tests.lattice.examples import dense_twin, full, has_no_matrix, uneven, wide
from torchlattice.lattice.storage import FILE

# Never write this file again: it stands for the files that users have saved.
FORMAT_2 = Path(__file__).with_name("format2.safetensors")


def ring():
    """The lattice in that file: each of 320 nodes stays, or moves to the next."""
    stay = np.eye(320)
    transitions = [np.full((1, 320), 1 / 320), 0.75 * stay + 0.25 * np.roll(stay, 1, 1)]
    return tl.Lattice(nodes=[[159.5], np.arange(320), np.arange(320)], transitions=transitions, names=["place"])


def test_a_format_2_file_opens_whole():
    lattice, expected = tl.load(FORMAT_2), ring()
    assert FILE.read(FORMAT_2)[0]["format"] == 2
    assert has_no_matrix(lattice)
    assert lattice.names == ["place"]
    assert lattice.transitions[1][319, [0, 1, 319]].tolist() == [0.25, 0, 0.75]
    for name in ("nodes", "transitions", "forwards"):
        torch.testing.assert_close(list(getattr(lattice, name)), list(getattr(expected, name)), rtol=0, atol=0)


def test_the_bytes_do_not_depend_on_how_the_steps_are_held(tmp_path):
    lattice, steps = wide(graph=True)
    lattice.save(tmp_path / "arcs")
    assert has_no_matrix(lattice)
    dense_twin(lattice, steps).save(tmp_path / "matrices")
    tl.load(tmp_path / "arcs").save(tmp_path / "again")
    list(lattice.transitions)
    lattice.save(tmp_path / "read")
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1
    assert (tmp_path / "arcs").stat().st_size < 100_000
    assert tl.load(tmp_path / "arcs").transitions[2].equal(steps[2].dense())


def test_the_bytes_are_those_that_safetensors_writes(tmp_path):
    for lattice in (full(), wide()[0]):
        lattice.save(tmp_path / "file")
        with safetensors.safe_open(tmp_path / "file", framework="numpy") as file:
            expected = safetensors.numpy.save(FILE.read(tmp_path / "file")[1], file.metadata())
        assert (tmp_path / "file").read_bytes() == expected


def test_a_lattice_without_a_sparse_step_is_saved_in_format_1(tmp_path):
    for lattice in (uneven(), wide(reach=300)[0]):
        lattice.save(tmp_path / "file")
        assert FILE.read(tmp_path / "file")[0]["format"] == 1


def test_a_step_with_one_very_long_row_still_loads(tmp_path):
    matrix = np.eye(1200)
    matrix[0, :600] = 1 / 600
    nodes = [[0], np.arange(1200), np.arange(1200)]
    tl.Lattice(nodes=nodes, transitions=[np.full((1, 1200), 1 / 1200), matrix]).save(tmp_path / "file")
    assert np.array_equal(tl.load(tmp_path / "file").transitions[1], matrix)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("targets.1", lambda targets: targets + 1, "leads outside the 320 nodes"),
        ("targets.1", lambda targets: targets - 1, "leads outside the 320 nodes"),
        ("targets.1", np.zeros_like, "not in rising order"),
        ("targets.1", lambda targets: targets.astype(float), "not int32"),
        ("lengths.1", lambda lengths: lengths + 1, "adds up to 960 arcs"),
        ("lengths.1", lambda lengths: np.full_like(lengths, 2**31 - 1), "adds up to 687,194,767,040 arcs"),
        ("lengths.1", lambda lengths: np.int32([-1, 5, *lengths[2:]]), "at least 0"),
        ("lengths.1", lambda lengths: lengths[1:], "each of the 320 nodes"),
        ("lengths.1", lambda lengths: np.int32([640] + [0] * 319), "times the mean number of arcs"),
        ("chances.1", lambda chances: chances[1:], r"chances.1 \(639,\)"),
        ("chances.1", lambda chances: None, "'chances.1' is missing"),
        ("nodes.2", lambda nodes: np.zeros((10**12, 0)), "neither empty"),
    ],
)
def test_damaged_arcs_are_refused_though_the_checksum_holds(tmp_path, name, change, message):
    record, arrays = FILE.read(FORMAT_2)
    arrays = {key: array for key, array in (arrays | {name: change(arrays[name])}).items() if array is not None}
    FILE.write(tmp_path / "file", FILE.sealed(record, arrays), arrays)
    with pytest.raises(tl.InputError, match=f"is damaged: .*{message}"):
        tl.load(tmp_path / "file")
