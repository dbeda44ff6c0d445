"""Turning the several first nodes of an imported file into the one node that a lattice starts from.

Nodes with equal values are merged. If several are left, a root is put before them.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from torchlattice.errors import InputError
from torchlattice.export.arrays import ImportedArrays, are_probabilities


def with_one_start(arrays: ImportedArrays) -> tuple[ImportedArrays, list[str]]:
    """Return arrays that have one node at stage 0, and notes on what was changed."""
    if arrays.start is None:
        return arrays, []
    nodes, rows = _first_step(arrays, len(arrays.start))
    groups = _equal_nodes(nodes, rows)
    notes = [_merge_note(groups, rows)] if len(groups) < len(nodes) else []
    weights = np.array([arrays.start[group].sum() for group in groups])
    nodes = nodes[[group[0] for group in groups]]
    rows = np.array([_mean(rows[group], arrays.start[group]) for group in groups])
    merged = replace(arrays, nodes=[nodes, *arrays.nodes[1:]], transitions=[rows, *arrays.transitions[1:]], start=None)
    if len(groups) == 1:
        return merged, notes
    notes.append(
        f"A root was put before the file's first nodes, with their mean as its values and an arc to each of the "
        f"{len(groups)}. Stage numbers shift by one: the file's stage t is stage t + 1 here."
    )
    return _with_root(merged, weights), notes


def _first_step(arrays: ImportedArrays, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first nodes and their rows of transitions, if their shapes fit."""
    if not arrays.transitions:
        raise InputError("it has only one stage, and a lattice needs at least two stages. Add the later ones.")
    nodes = arrays.nodes[0]
    rows = arrays.transitions[0]
    if nodes.ndim not in (1, 2) or rows.ndim != 2 or len(nodes) != count or len(rows) != count:
        raise InputError(
            f"the first transition matrix leads to {count} nodes, but stage 0 has shape {nodes.shape} and the next "
            f"matrix {rows.shape}. Give each of them a row per first node."
        )
    return nodes.reshape(count, -1), rows


def _equal_nodes(nodes: np.ndarray, rows: np.ndarray) -> list[list[int]]:
    """Group the nodes by value. One with a faulty row stays alone, since an average could hide it from `check`."""
    groups: dict[object, list[int]] = defaultdict(list)
    for number, (values, row) in enumerate(zip(nodes, rows, strict=True)):
        key = tuple(None if np.isnan(value) else value for value in values)  # two missing values are equal
        groups[key if are_probabilities(row) else number].append(number)
    return list(groups.values())


def _mean(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean of the rows. A column that is constant keeps all its digits."""
    mean = np.average(rows, axis=0, weights=weights if weights.any() else None)
    return np.where((rows == rows[0]).all(0), rows[0], mean)


def _merge_note(groups: list[list[int]], rows: np.ndarray) -> str:
    note = (
        f"The file has {len(rows)} first nodes. Those with equal values were merged, which leaves {len(groups)}, "
        "and their rows of transitions were averaged."
    )
    if any((rows[group] != rows[group[0]]).any() for group in groups):
        note += " The rows differed, so a first decision can no longer depend on which of them holds."
    return note


def _with_root(arrays: ImportedArrays, weights: np.ndarray) -> ImportedArrays:
    return replace(
        arrays,
        nodes=[_mean(arrays.nodes[0], weights)[None], *arrays.nodes],
        transitions=[weights[None], *arrays.transitions],
        filled=None if arrays.filled is None else np.pad(arrays.filled, ((1, 0), (0, 0))),
        shift=1,
    )
