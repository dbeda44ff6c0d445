"""Writing and reading the lattice file of MSPFormat, which SDDP.jl reads.

It is one JSON object that maps each node's id to its stage, its values (the state) and its successors.
"""

import json
import math
from collections import defaultdict
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchlattice.errors import InputError
from torchlattice.export.arrays import Arrays, to_arrays
from torchlattice.export.missing_values import FILL
from torchlattice.export.text_files import write_files
from torchlattice.lattice.lattice import Lattice

MAX_ENTRIES = 200_000_000  # of the dense transitions, and of the values, which a small sparse file could inflate


def write(lattice: Lattice, path: Path) -> list[Path]:
    arrays = to_arrays(lattice)
    first_ids = [0, *accumulate(len(nodes) for nodes in arrays.nodes)]
    lines = []
    for stage, nodes in enumerate(arrays.nodes):
        for number, values in enumerate(nodes.tolist()):
            row = arrays.transitions[stage][number].tolist() if stage < lattice.steps else []
            arcs = enumerate(row, first_ids[stage + 1])
            successors = {successor: probability for successor, probability in arcs if probability > 0}
            node = {"stage": stage, "state": dict(zip(lattice.names, values, strict=True)), "successors": successors}
            lines.append(f'"{first_ids[stage] + number}": {json.dumps(node)}')
    return write_files({path: "{\n" + ",\n".join(lines) + "\n}\n"})


def read(document: dict[str, Any]) -> Arrays:
    """Nodes are in the order of their ids if all are numbers, else of the file.

    As in SDDP.jl, the first nodes are equally likely. A missing value is NaN at stage 0, and `FILL` after it.
    """
    if all(key.isdecimal() for key in document):  # a tool that sorts keys puts "10" before "2"
        document = {key: document[key] for key in sorted(document, key=int)}
    stages = _stages(document)
    names = list(dict.fromkeys(name for node in document.values() for name in node["state"]))
    if not names:
        raise InputError("no node has a value in its state.")
    if sum(len(parents) * len(successors) for parents, successors in pairwise(stages)) > MAX_ENTRIES:
        raise InputError(f"its transition matrices would pass the limit of {MAX_ENTRIES:,} entries.")
    if len(document) * len(names) > MAX_ENTRIES:
        raise InputError(f"its {len(names):,} variables would pass the limit of {MAX_ENTRIES:,} values at the nodes.")
    nodes = [np.array([_values(node, names) for node in stage.values()]) for stage in stages]
    transitions = [_matrix(parents, successors) for parents, successors in pairwise([*stages, {}])]
    starts = len(stages[0])
    start = np.full(starts, 1 / starts) if starts > 1 else None
    filled = np.array([np.zeros(len(names)), *(_share_missing(stage, names) for stage in stages[1:])])
    return Arrays(nodes, transitions[:-1], names, start=start, filled=filled)


def _stages(document: dict[str, Any]) -> list[dict[str, Any]]:
    stages: dict[int, dict[str, Any]] = defaultdict(dict)
    for key, node in document.items():
        if fault := _fault(node):
            raise InputError(
                f'the entry {key!r} is not a node: {fault}. Each must be {{"stage": whole number, '
                '"state": {name: number}, "successors": {id: probability}}.'
            )
        stages[int(node["stage"])][key] = node
    if missing := [stage for stage in range(len(stages)) if stage not in stages]:
        raise InputError(f"stage {missing[0]} has no nodes. Number the stages from 0, with no gaps.")
    return [stages[stage] for stage in range(len(stages))]


def _fault(node: Any) -> str | None:
    if not isinstance(node, dict):
        return f"it is {json.dumps(node):.40}"
    if type(stage := node.get("stage")) not in (int, float) or node["stage"] % 1:
        return f"its stage is {json.dumps(stage):.40}"
    for part in ("state", "successors"):
        if not isinstance(node.get(part), dict):
            return f"it has no object {part!r}"
        for key, value in node[part].items():
            if type(value) not in (int, float):
                return f"{key!r} in its {part} is {json.dumps(value):.40}"
    return None


def _values(node: dict[str, Any], names: list[str]) -> list[float]:
    default = FILL if node["stage"] > 0 else math.nan
    return [float(node["state"].get(name, default)) for name in names]


def _share_missing(stage: dict[str, Any], names: list[str]) -> np.ndarray:
    return np.mean([[name not in node["state"] for name in names] for node in stage.values()], axis=0)


def _matrix(parents: dict[str, Any], successors: dict[str, Any]) -> np.ndarray:
    columns = {key: column for column, key in enumerate(successors)}
    matrix = np.zeros((len(parents), len(columns)))
    for row, (key, node) in zip(matrix, parents.items(), strict=True):
        for successor, probability in node["successors"].items():
            if successor not in columns:
                raise InputError(
                    f"node {key!r} leads to {successor!r}, which is not a node of stage {node['stage'] + 1}. "
                    "Arcs must go from each stage to the next."
                )
            row[columns[successor]] = probability
    return matrix
