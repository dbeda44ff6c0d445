"""Writing and reading the `markovian` format.

It is one JSON file with the matrices of SDDP.jl's `MarkovianGraph`, and the values of the nodes beside them.
"""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from torchlattice.errors import InputError
from torchlattice.export.arrays import ImportedArrays, from_incoming, incoming, node_arrays
from torchlattice.export.text_files import write_files
from torchlattice.lattice.lattice import Lattice

MATRICES = "transition_matrices"


def write(lattice: Lattice, path: Path) -> list[Path]:
    head = json.dumps({"names": lattice.names, "nodes": [nodes.tolist() for nodes in node_arrays(lattice)]})
    # A row at a time, since Python's numbers take six times the memory of their text.
    matrices = (_list(json.dumps(row.tolist()) for row in matrix) for matrix in incoming(lattice, "markovian"))
    return write_files({path: f'{head[:-1]}, "{MATRICES}": {_list(matrices)}}}\n'})


def _list(items: Iterable[str]) -> str:
    return f"[{', '.join(items)}]"


def read(document: dict[str, Any]) -> ImportedArrays:
    nodes = _matrices(document, "nodes")
    matrices = _matrices(document, MATRICES)
    return from_incoming(nodes, matrices, document.get("names"))


def _matrices(document: dict[str, Any], key: str) -> list[np.ndarray]:
    try:
        matrices = [np.array(matrix, dtype=np.float64) for matrix in document[key]]
    except (KeyError, TypeError, ValueError):
        matrices = []
    if not matrices:
        raise InputError(f"it must have the key {key!r}, with a matrix of numbers for each stage.")
    return matrices
