"""What stands in for the values that an imported file leaves out, and the notes that say so."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import torch

from torchlattice.export.wording import MOST_LISTED, listed, stage_runs
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.transitions import arcs_of

# After stage 0. SDDP.jl reads a name that a node lacks as 0, so a model has the same coefficients here as there.
# The last known value cannot be carried on, since a node has many parents.
FILL = 0.0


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
    places = [f"{listed(names)} at {stage_runs(set(stages))}" for stages, names in list(groups.items())[:MOST_LISTED]]
    if rest := list(groups)[MOST_LISTED:]:
        count = sum(len(groups[stages]) for stages in rest)
        places.append(f"and {count} more within {stage_runs(set().union(*rest))}")
    note = f"{FILL:g} was filled in where the file has no value, as SDDP.jl does: {'; '.join(places)}."
    if ((filled > 0) & (filled < 1)).any():
        note += " In some of these stages only part of the nodes lack the value; look for a misspelt name."
    return replace(lattice, notes=[*lattice.notes, note])
