"""A lattice as two tables, one with a row for each node and one with a row for each arc.

`to_frames` returns them as DataFrames, and `write` saves them as the `csv` format.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlattice.export.arrays import to_arrays
from torchlattice.export.text_files import as_cell, write_files
from torchlattice.lattice.lattice import Lattice

if TYPE_CHECKING:
    from pandas import DataFrame


def to_frames(lattice: Lattice) -> tuple[DataFrame, DataFrame]:
    import pandas as pd  # slow to load, and no other format needs it

    arrays = to_arrays(lattice)
    widths = [len(nodes) for nodes in arrays.nodes]
    reached = [np.ones(1)]
    arcs = []
    for stage, matrix in enumerate(arrays.transitions):
        reached.append(reached[-1] @ matrix)
        parents, successors = matrix.nonzero()
        arc = {"stage": stage, "node": parents, "successor": successors, "probability": matrix[parents, successors]}
        arcs.append(pd.DataFrame(arc))

    columns: dict[str, Any] = {"stage": np.repeat(range(len(widths)), widths)}
    columns["node"] = np.concatenate([np.arange(width) for width in widths])
    if lattice.dates:
        columns["date"] = np.repeat(lattice.dates, widths)
    columns["probability"] = np.concatenate(reached)
    forwards = [*(step.numpy(force=True) for step in lattice.forwards), np.full_like(arrays.nodes[-1], np.nan)]
    for prefix, stages in (("", arrays.nodes), ("forward_", forwards)):
        for name, values in zip(lattice.names, np.concatenate(stages).T, strict=True):
            label = prefix + name
            while label in columns or (label != name and label in lattice.names):
                label += "_"
            columns[label] = values
    return pd.DataFrame(columns), pd.concat(arcs, ignore_index=True)


def write(lattice: Lattice, folder: Path) -> list[Path]:
    nodes, arcs = to_frames(lattice)
    if lattice.dates:
        nodes["date"] = nodes["date"].map(as_cell)
    frames = {folder / "nodes.csv": nodes.rename(columns=as_cell), folder / "arcs.csv": arcs}
    return write_files({path: frame.to_csv(index=False, lineterminator="\r\n") for path, frame in frames.items()})
