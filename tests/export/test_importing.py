import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import torchlattice as tl
from tests.lattice.examples import AWKWARD_NAMES, random_lattice, uneven
from torchlattice.export import mspformat, unpacking


def node(stage, state, successors=()):
    return {"stage": stage, "state": state, "successors": dict(successors)}


def written(folder, content):
    path = folder / "other.lattice.json"
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    return path


@pytest.mark.parametrize(("format", "name"), [("mspformat", "a.gz"), ("markovian", "a.json"), ("msppy", "a [1]")])
def test_round_trip_with_the_format_guessed(tmp_path, format, name):
    lattice = random_lattice(widths=[3] * 11, dim=7, names=[*AWKWARD_NAMES, "'=quoted", "two\nlines"])
    lattice.export(tmp_path / name, format=format)
    imported = tl.import_lattice(tmp_path / name)
    assert imported.names == lattice.names
    assert all(map(torch.equal, imported.nodes, lattice.nodes))
    torch.testing.assert_close(imported.forwards, lattice.forwards, rtol=1e-12, atol=1e-12)


def test_a_rule_lets_check_find_arbitrage(tmp_path):
    (path,) = uneven().export(tmp_path / "a.json")
    assert tl.check(tl.import_lattice(path, forwards=lambda values, t: values)).ok
    assert not tl.check(tl.import_lattice(path, forwards=lambda values, t: values * 1.01)).ok


def test_a_process_is_matched_by_name_and_keeps_own_means(tmp_path):
    (path,) = uneven().export(tmp_path / "a.json")
    process = SimpleNamespace(names=["rate", "spot"], rules=["mean", "carry"], forwards=lambda values, t: values * 2)
    imported = tl.import_lattice(path, forwards=process)
    assert (imported.names, imported.rules) == (process.names, process.rules)
    assert imported.forwards[1].tolist() == [[1, 180], [3, 220]]


def test_a_rule_must_fit(tmp_path):
    (path,) = uneven().export(tmp_path / "a.json")
    with pytest.raises(tl.InputError, match="must be a rule"):
        tl.import_lattice(path, forwards=1.01)
    with pytest.raises(tl.InputError, match="the process has"):
        tl.import_lattice(path, forwards=SimpleNamespace(names=["spot"], forwards=lambda values, t: values))


def test_msppy_files_as_pandas_writes_them_keep_their_faults(tmp_path):
    for t, (states, matrix) in enumerate([([[5.0]], [[1]]), ([[4.0], [7.0]], [[0.5, np.nan]])]):
        pd.DataFrame(states).to_csv(tmp_path / f"Markov_states_{t}.csv")
        pd.DataFrame(matrix).to_csv(tmp_path / f"transition_matrix_{t}.csv")
    assert tl.import_lattice(tmp_path).names == ["x0"]
    imported = tl.import_lattice(tmp_path, "msppy", names=["inflow"])
    assert (imported.names, imported.nodes[1].tolist()) == (["inflow"], [[4], [7]])
    assert not tl.check(imported).ok


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("transition_matrix_1.csv", None, "transition_matrix_1.csv cannot be read"),
        ("transition_matrix_0.csv", ",0,1\n0,0.5,0.5\n", "leads to 2 nodes, but stage 0"),
        ("transition_matrix_0.csv", ",0\n0,0.5\n", "not one row of probabilities"),
        ("transition_matrix_1.csv", "0.5,0.5\n", "pandas header and index"),
        ("transition_matrix_1.csv", ",0,1\n0,half,0.5\n", "line 2.*'half'"),
        ("transition_matrix_1.csv", ",0,1\n\n0,0.5\n", "line 3 has 2 cells"),
        ("transition_matrix_1.csv", ",0,1\n", "no rows"),
        ("Markov_states_1.csv", ",rate,spot\n0,1,90\n1,3,110\n", "columns .* differ"),
    ],
)
def test_a_broken_msppy_folder_is_refused(tmp_path, name, content, message):
    uneven().export(tmp_path, format="msppy")
    (tmp_path / name).unlink()
    if content:
        (tmp_path / name).write_text(content)
    with pytest.raises(tl.InputError, match=message):
        tl.import_lattice(tmp_path)


def test_an_empty_first_state_takes_the_mean_unless_a_rule_needs_it(tmp_path):
    nodes = {"low": node(1, {"x": 0}), "high": node(1, {"x": 8}), "now": node(0, {}, {"high": 0.25, "low": 0.75})}
    imported = tl.import_lattice(written(tmp_path, nodes))
    assert imported.nodes[0].tolist() == [[2]]
    assert "no stage-0 value for x" in imported.notes[0]
    with pytest.raises(tl.InputError, match="the forward rule needs it"):
        tl.import_lattice(written(tmp_path, nodes), forwards=lambda values, t: values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("stage,node", "not JSON"),
        ("[1]", "one JSON object"),
        ('{"a": 1, "a": 2}', "'a' is repeated"),
        ({"version": 1}, "'version' is not a node"),
        ({"a": node(0, {"x": "1"})}, "'a' is not a node: 'x' in its state is \"1\""),
        ({"a": node(0.5, {"x": 1})}, "its stage is 0.5"),
        ({"a": {"stage": 0, "state": {}}}, "no object 'successors'"),
        ({"a": node(0, {"x": 1})}, "at least two stages"),
        ({"a": node(0, {}, {"b": 1}), "b": node(1, {})}, "no node has a value"),
        ({"a": node(0, {"x": 1}), "b": node(10**12, {"x": 1})}, "stage 1 has no nodes"),
        ({"a": node(0, {"x": 1}), "b": node(0, {"x": 2})}, "at least two stages"),
        ({"a": node(0, {"x": 1}, {"c": 1}), "b": node(1, {"x": 2})}, "leads to 'c'"),
        ({"a": node(0, {"x": 1}, {"b": 1}), "b": node(1, {"x": 2}, {"a": 1})}, "leads to 'a'"),
        ({"transition_matrices": [[[1]]]}, "the key 'nodes'"),
    ],
)
def test_other_json_is_refused_with_the_reason(tmp_path, content, message):
    with pytest.raises(tl.InputError, match=message):
        tl.import_lattice(written(tmp_path, content))


@pytest.mark.parametrize(("module", "limit"), [(unpacking, "MAX_BYTES"), (mspformat, "MAX_ENTRIES")])
def test_limits(tmp_path, monkeypatch, module, limit):
    (path,) = uneven().export(tmp_path / "a.json.gz")
    monkeypatch.setattr(module, limit, 9)
    with pytest.raises(tl.InputError, match="limit of 9"):
        tl.import_lattice(path)


def test_wrong_paths_and_formats(tmp_path):
    uneven().save(tmp_path / "saved")
    for name, format, message in [
        ("absent", None, "does not exist"),
        (".", None, "Markov_states_0.csv"),
        (".", "csv", "Choose from"),
        ("saved", None, "opened with `load`"),
    ]:
        with pytest.raises(tl.InputError, match=message):
            tl.import_lattice(tmp_path / name, format)


def same(first, second):
    pairs = zip(first.nodes + first.transitions, second.nodes + second.transitions, strict=True)
    return first.names == second.names and all(torch.equal(*pair) for pair in pairs)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_that_another_tool_wrote_again(tmp_path, encoding):
    (path,) = random_lattice(widths=(12, 3), names=["a", "курс"]).export(tmp_path / "a.json")
    before = tl.import_lattice(path)
    document = json.loads(path.read_text(), parse_int=float)
    path.write_text(json.dumps(document, sort_keys=True, ensure_ascii=False), encoding=encoding)
    assert same(tl.import_lattice(path), before)


def test_msppy_tables_that_were_sorted_or_padded_keep_their_meaning(tmp_path):
    uneven().export(tmp_path, format="msppy")
    (tmp_path / "Markov_states_1.csv").write_text(",spot,rate\n1,110,3\n,,\n0,90,1\n  \n")
    (tmp_path / "transition_matrix_2.csv").write_text(",3,2,1,0\n1,0.25,0.25,0.5,0\n0,0,0,0.5,0.5\n")
    assert same(tl.import_lattice(tmp_path), uneven())
