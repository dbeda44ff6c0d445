"""Changing what an imported file holds and a `Lattice` cannot, with notes that say so.

A lattice starts from one node. So first nodes with equal values are merged, and if several are left, a root is put
before them. A lattice also has every value at every node, so those that the file leaves out are filled in.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import torch

from torchlattice.errors import InputError
from torchlattice.export.arrays import ImportedArrays, are_probabilities
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.transitions import arcs_of

# After stage 0. SDDP.jl reads a name that a node lacks as 0, so a model has the same coefficients here as there.
# The last known value cannot be carried on, since a node has many parents.
FILL = 0.0

_MOST_LISTED = 3  # items in one list, so that a message stays a few lines long however large the file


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


def absent_at_first(lattice: Lattice, shift: int) -> list[str]:
    """Name the variables that have no value at the file's stage 0, which is the lattice's stage `shift`."""
    absent = lattice.nodes[shift].isnan().any(0)
    return [name for name, flag in zip(lattice.names, absent, strict=True) if flag]


def with_first_values(lattice: Lattice, shift: int) -> Lattice:
    """MSPFormat often leaves the first node's state empty, since nothing is random yet."""
    if not (absent := absent_at_first(lattice, shift)):
        return lattice
    nodes = list(lattice.nodes)
    steps = arcs_of(lattice.transitions)
    for stage in range(shift, -1, -1):
        nodes[stage] = torch.where(nodes[stage].isnan(), steps[stage] @ nodes[stage + 1], nodes[stage])
    source = "each node's successors" if shift else "stage 1"
    note = f"The file has no stage-0 value for {listed(absent)}; the mean of {source} stands in for it."
    # Made anew, so that an added root's forward is taken from the completed nodes.
    return Lattice(nodes=nodes, transitions=lattice.transitions, names=lattice.names, notes=[*lattice.notes, note])


def with_fill_note(lattice: Lattice, filled: np.ndarray) -> Lattice:
    """Say where `FILL` stands. `filled` (stages, variables) is the share of each stage's nodes that have it."""
    if not filled.any():
        return lattice
    groups: dict[tuple[int, ...], list[str]] = defaultdict(list)  # variables that lack the same stages
    for name, shares in zip(lattice.names, filled.T, strict=True):
        if shares.any():
            groups[tuple(np.flatnonzero(shares).tolist())].append(name)
    places = [f"{listed(names)} at {_stage_runs(set(stages))}" for stages, names in list(groups.items())[:_MOST_LISTED]]
    if rest := list(groups)[_MOST_LISTED:]:
        count = sum(len(groups[stages]) for stages in rest)
        places.append(f"and {count} more within {_stage_runs(set().union(*rest))}")
    note = f"{FILL:g} was filled in where the file has no value, as SDDP.jl does: {'; '.join(places)}."
    if ((filled > 0) & (filled < 1)).any():
        note += " In some of these stages only part of the nodes lack the value; look for a misspelt name."
    return replace(lattice, notes=[*lattice.notes, note])


def listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def _stage_runs(stages: set[int]) -> str:
    """Write 1, 2, 3, 7 as "stages 1 to 3, 7"."""
    firsts = sorted(stage for stage in stages if stage - 1 not in stages)
    lasts = sorted(stage for stage in stages if stage + 1 not in stages)
    if len(firsts) > _MOST_LISTED:
        return f"{len(stages)} of the stages from {firsts[0]} to {lasts[-1]}"
    runs = [f"{first} to {last}" if first < last else str(first) for first, last in zip(firsts, lasts, strict=True)]
    return f"{'stages' if len(stages) > 1 else 'stage'} {', '.join(runs)}"
