"""Writing and reading the `markovian` format.

It is one JSON file with the matrices of SDDP.jl's `MarkovianGraph`, and the values of the nodes beside them.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from torchlattice.errors import InputError
from torchlattice.export.arrays import ImportedArrays, from_incoming, incoming, node_arrays
from torchlattice.export.text_files import write_files
from torchlattice.lattice.lattice import Lattice

MATRICES = "transition_matrices"


def write(lattice: Lattice, path: Path) -> list[Path]:
    # A row becomes Python's numbers only as it is written, since they take six times the memory of their text.
    document: dict[str, Any] = {"names": lattice.names, "nodes": node_arrays(lattice)}
    document[MATRICES] = [list(matrix) for matrix in incoming(lattice, "markovian")]
    return write_files({path: json.dumps(document, default=np.ndarray.tolist) + "\n"})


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
