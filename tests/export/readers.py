"""Readers that share no code with the library, each holding a file to the rules in its program's source.

Each returns (names, nodes per stage, transitions per step).
"""

import csv
import json
from itertools import pairwise

import numpy as np
import pandas as pd


def read_mspformat(path):
    """SDDP.jl: `_parse_lattice` in MSPFormat.jl and `_validate_graph` in user_interface.jl."""
    data = json.loads(path.read_text(encoding="utf-8"))
    assert "root" not in data
    assert all(set(node) == {"stage", "state", "successors"} and type(node["stage"]) is int for node in data.values())
    last = max(node["stage"] for node in data.values())
    stages = [[key for key in data if data[key]["stage"] == stage] for stage in range(last + 1)]
    assert len(stages[0]) == 1, "several first nodes would share the probability equally"
    assert not any(data[key]["successors"] for key in stages[-1])
    transitions = []
    for parents, children in pairwise(stages):
        for key in parents:
            arcs = data[key]["successors"]
            assert set(arcs) <= set(children), "other arcs are dropped without a word"
            assert all(type(probability) is float and probability > 0 for probability in arcs.values())
            assert -1e-8 <= sum(arcs[child] for child in sorted(arcs)) <= 1 + 1e-8
        transitions.append([[data[key]["successors"].get(child, 0.0) for child in children] for key in parents])
    names = list(data[stages[0][0]]["state"])
    nodes = [[[data[key]["state"][name] for name in names] for key in stage] for stage in stages]
    return names, nodes, transitions


def read_markovian(path):
    """SDDP.jl: `MarkovianGraph(::Vector{Matrix{Float64}})` in user_interface.jl."""
    data = json.loads(path.read_text(encoding="utf-8"))
    matrices = [np.array(matrix) for matrix in data["transition_matrices"]]
    assert len(matrices[0]) == 1
    for matrix, nodes in zip(matrices, data["nodes"], strict=True):
        assert matrix.dtype == np.float64 and (matrix >= 0).all()
        assert (matrix.sum(1) <= 1 + 1e-8).all()
        assert matrix.shape[1] == len(nodes)
    assert all(before.shape[1] == after.shape[0] for before, after in pairwise(matrices))
    return data["names"], data["nodes"], matrices[1:]


def read_msppy(folder):
    """msppy: `Markovian.write` in discretize.py and `check_Markov_states_and_transition_matrix` in statistics.py."""
    stages = range(len(list(folder.glob("Markov_states_*.csv"))))
    options = {"index_col": 0, "float_precision": "round_trip"}
    states = [pd.read_csv(folder / f"Markov_states_{t}.csv", **options) for t in stages]
    matrices = [pd.read_csv(folder / f"transition_matrix_{t}.csv", **options).to_numpy() for t in stages]
    assert matrices[0].tolist() == [[1]]
    for matrix, before, after in zip(matrices, [states[0], *states[:-1]], states, strict=True):
        assert matrix.shape == (len(before), len(after))
        assert all(round(sum(row), 4) == 1 for row in matrix)
    return list(states[0].columns), [state.to_numpy() for state in states], matrices[1:]


def read_csv(folder):
    with (folder / "nodes.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    first = header.index("probability") + 1
    columns = slice(first, first + (len(header) - first) // 2)
    nodes = [[] for _ in range(int(rows[-1][0]) + 1)]
    for row in rows:
        assert int(row[1]) == len(nodes[int(row[0])])
        nodes[int(row[0])].append([float(cell) for cell in row[columns]])
    transitions = [np.zeros((len(before), len(after))) for before, after in pairwise(nodes)]
    with (folder / "arcs.csv").open(newline="") as file:
        for arc in csv.DictReader(file):
            assert float(arc["probability"]) > 0
            transitions[int(arc["stage"])][int(arc["node"]), int(arc["successor"])] = float(arc["probability"])
    return header[columns], nodes, transitions


READERS = {"mspformat": read_mspformat, "markovian": read_markovian, "msppy": read_msppy, "csv": read_csv}
