import math
from types import SimpleNamespace

import pytest

import torchlattice as tl
from tests.export.test_importing import node, written
from torchlattice.export import mspformat


def chain(folder, states):
    """A file with one node a stage."""
    last = len(states) - 1
    return written(folder, {t: node(t, state, {t + 1: 1} if t < last else {}) for t, state in enumerate(states)})


def test_a_dropped_variable_is_zero_and_the_note_has_its_new_name(tmp_path):
    imported = tl.import_lattice(chain(tmp_path, [{"a": 1, "b": 2}, {"b": 2}, {"b": 2}]), names=["near", "far"])
    assert [nodes.tolist() for nodes in imported.nodes] == [[[1, 2]], [[0, 2]], [[0, 2]]]
    assert imported.notes == ["0 was filled in where the file has no value, as SDDP.jl does: near at stages 1 to 2."]


def test_a_rule_spares_what_was_filled_in_and_keeps_the_note(tmp_path):
    path = chain(tmp_path, [{"a": 1, "b": 2}, {"b": 4}, {"a": 5, "b": 8}])
    imported = tl.import_lattice(path, forwards=SimpleNamespace(names=["b", "a"], forwards=lambda x, t: 2 * x))
    assert [forwards.tolist() for forwards in imported.forwards] == [[[4, 0]], [[8, 5]]]
    assert "a at stage 1." in imported.notes[0]
    assert tl.check(imported).ok


def test_a_gap_at_one_node_is_noted_at_the_shifted_stage_and_left_to_check(tmp_path):
    even = {"c": 0.5, "d": 0.5}
    nodes = {"a": node(0, {"x": 1}, even), "b": node(0, {"x": 2}, even), "c": node(1, {"x": 2}), "d": node(1, {})}
    imported = tl.import_lattice(written(tmp_path, nodes), forwards=lambda values, t: values)
    assert "x at stage 2. In some of these stages only part of the nodes" in imported.notes[1]
    assert not tl.check(imported).ok


def test_a_written_nan_is_a_fault_and_not_a_gap(tmp_path):
    imported = tl.import_lattice(chain(tmp_path, [{"x": 1}, {"x": math.nan}]))
    assert imported.nodes[1].isnan().all()
    assert not imported.notes


@pytest.mark.parametrize(
    ("present", "text"),
    [
        (lambda t, j: j >= t, "v2 at stages 3 to 59; and 56 more within stages 4 to 59."),
        (lambda t, j: t % 2 == 0, "v0, v1, v2 and 57 more at 30 of the stages from 1 to 59."),
        (lambda t, j: t > 0, "no stage-0 value for v0, v1, v2 and 57 more;"),
    ],
)
def test_notes_stay_short(tmp_path, present, text):
    states = [{f"v{j}": 1 for j in range(60) if present(t, j)} for t in range(60)]
    (note,) = tl.import_lattice(chain(tmp_path, states)).notes
    assert text in note
    assert len(note) < 200


def test_filling_cannot_pass_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(mspformat, "MAX_ENTRIES", 8)
    with pytest.raises(tl.InputError, match="3 variables would pass the limit"):
        tl.import_lattice(chain(tmp_path, [{"a": 1}, {"b": 1}, {"c": 1}]))
