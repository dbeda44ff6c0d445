"""A lattice as two tables, one with a row for each node and one with a row for each arc.

`to_frames` returns them as DataFrames, and `write` saves them as the `csv` format.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlattice.export.arrays import node_arrays, sparse_steps
from torchlattice.export.text_files import as_cell, write_files
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.sparse import is_large


def to_frames(lattice: Lattice) -> tuple[pd.DataFrame, pd.DataFrame]:
    nodes, steps = node_arrays(lattice), sparse_steps(lattice)
    widths = [len(stage) for stage in nodes]
    reached = [np.ones(1)]
    for matrix in steps:
        reached.append(reached[-1] @ (matrix if is_large(matrix.shape) else matrix.toarray()))
    arcs = {
        "stage": np.repeat(np.arange(len(steps)), [matrix.nnz for matrix in steps]),
        "node": np.concatenate([np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)) for matrix in steps]),
        "successor": np.concatenate([matrix.indices for matrix in steps], dtype=np.int64),
        "probability": np.concatenate([matrix.data for matrix in steps]),
    }

    columns: dict[str, Any] = {"stage": np.repeat(range(len(widths)), widths)}
    columns["node"] = np.concatenate([np.arange(width) for width in widths])
    if lattice.dates:
        columns["date"] = np.repeat(lattice.dates, widths)
    columns["probability"] = np.concatenate(reached)
    forwards = [*(step.numpy(force=True) for step in lattice.forwards), np.full_like(nodes[-1], np.nan)]
    for prefix, stages in (("", nodes), ("forward_", forwards)):
        for name, values in zip(lattice.names, np.concatenate(stages).T, strict=True):
            label = prefix + name
            while label in columns or (label != name and label in lattice.names):
                label += "_"
            columns[label] = values
    return pd.DataFrame(columns), pd.DataFrame(arcs, copy=False)


def write(lattice: Lattice, folder: Path) -> list[Path]:
    nodes, arcs = to_frames(lattice)
    if lattice.dates:
        nodes["date"] = nodes["date"].map(as_cell)
    frames = {folder / "nodes.csv": nodes.rename(columns=as_cell), folder / "arcs.csv": arcs}
    return write_files({path: frame.to_csv(index=False, lineterminator="\r\n") for path, frame in frames.items()})
