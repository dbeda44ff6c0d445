"""Writing and reading the `markovian` format.

It is one JSON file with the matrices of SDDP.jl's `MarkovianGraph`, and the values of the nodes beside them.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from torchlattice.errors import InputError
from torchlattice.export.arrays import Arrays, from_incoming, to_arrays
from torchlattice.export.text_files import write_files
from torchlattice.lattice.lattice import Lattice

MATRICES = "transition_matrices"


def write(lattice: Lattice, path: Path) -> list[Path]:
    arrays = to_arrays(lattice)
    document = {
        "names": lattice.names,
        "nodes": [nodes.tolist() for nodes in arrays.nodes],
        MATRICES: [matrix.tolist() for matrix in arrays.incoming()],
    }
    return write_files({path: json.dumps(document) + "\n"})


def read(document: dict[str, Any]) -> Arrays:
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
