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
import torch

from torchlattice.errors import InputError
from torchlattice.export.arrays import ImportedArrays, node_arrays, sparse_steps
from torchlattice.export.repairs import FILL
from torchlattice.export.text_files import write_files
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.sparse import is_large
from torchlattice.tensors.arcs import Arcs

MAX_ENTRIES = 200_000_000  # of the transitions, and of the values, which a small sparse file could inflate


def write(lattice: Lattice, path: Path) -> list[Path]:
    stages, steps = node_arrays(lattice), sparse_steps(lattice)
    first_ids = [0, *accumulate(map(len, stages))]
    lines = []
    for stage, nodes in enumerate(stages):
        for number, values in enumerate(nodes.tolist()):
            successors = _successors(steps[stage], number, first_ids[stage + 1]) if stage < lattice.steps else {}
            node = {"stage": stage, "state": dict(zip(lattice.names, values, strict=True)), "successors": successors}
            lines.append(f'"{first_ids[stage] + number}": {json.dumps(node)}')
    return write_files({path: "{\n" + ",\n".join(lines) + "\n}\n"})


def _successors(step: Any, parent: int, first_id: int) -> dict[int, float]:
    row = slice(step.indptr[parent], step.indptr[parent + 1])
    return dict(zip((step.indices[row] + first_id).tolist(), step.data[row].tolist(), strict=True))


def read(document: dict[str, Any]) -> ImportedArrays:
    """Nodes are in the order of their ids if all are numbers, else of the file.

    As in SDDP.jl, the first nodes are equally likely. A missing value is NaN at stage 0, and `FILL` after it.
    """
    if all(key.isdecimal() for key in document):  # a tool that sorts keys puts "10" before "2"
        document = {key: document[key] for key in sorted(document, key=int)}
    stages = _stages(document)
    names = list(dict.fromkeys(name for node in document.values() for name in node["state"]))
    if not names:
        raise InputError("no node has a value in its state.")
    if sum(len(parents) * _row_length(parents, successors) for parents, successors in pairwise(stages)) > MAX_ENTRIES:
        raise InputError(f"its transition matrices would pass the limit of {MAX_ENTRIES:,} entries.")
    if len(document) * len(names) > MAX_ENTRIES:
        raise InputError(f"its {len(names):,} variables would pass the limit of {MAX_ENTRIES:,} values at the nodes.")
    nodes = [np.array([_values(node, names) for node in stage.values()]) for stage in stages]
    steps = [_step(parents, successors) for parents, successors in pairwise([*stages, {}])][:-1]
    transitions = [arcs if stage else arcs.dense().numpy() for stage, arcs in enumerate(steps)]
    starts = len(stages[0])
    start = np.full(starts, 1 / starts) if starts > 1 else None
    filled = np.array([np.zeros(len(names)), *(_share_missing(stage, names) for stage in stages[1:])])
    return ImportedArrays(nodes, transitions, names, start=start, filled=filled)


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


def _row_length(parents: dict[str, Any], successors: dict[str, Any]) -> int:
    """The entries that each parent takes in memory. The first step is always whole, since its rows may be merged."""
    if next(iter(parents.values()))["stage"] == 0 or not is_large((len(parents), len(successors))):
        return len(successors)
    return max(len(node["successors"]) for node in parents.values())


def _step(parents: dict[str, Any], successors: dict[str, Any]) -> Arcs:
    columns = {key: column for column, key in enumerate(successors)}
    targets, chances = [], []
    for key, node in parents.items():
        for successor, probability in node["successors"].items():
            if successor not in columns:
                raise InputError(
                    f"node {key!r} leads to {successor!r}, which is not a node of stage {node['stage'] + 1}. "
                    "Arcs must go from each stage to the next."
                )
            targets.append(columns[successor])
            chances.append(probability)
    lengths = [len(node["successors"]) for node in parents.values()]
    rows = np.array(lengths), np.array(targets, np.int32), np.array(chances, np.float64)
    return Arcs.from_rows(torch.from_numpy(rows[0]), torch.from_numpy(rows[1]), torch.from_numpy(rows[2]), len(columns))
