"""Expanding a lattice into a scenario tree, whose nodes and scenarios are named as mpi-sppy expects.

Paths through a lattice meet again, and paths through a tree do not. So the tree grows exponentially with the stages,
and its size is checked before it is built.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchlattice.errors import InputError
from torchlattice.export.arrays import sparse_steps
from torchlattice.inputs import whole_number
from torchlattice.lattice.fields import require_finite_nodes
from torchlattice.lattice.lattice import Lattice


class TreeNode(NamedTuple):
    name: str  # ROOT, ROOT_0, ROOT_0_1, ...
    stage: int  # from 0, as in the lattice; mpi-sppy counts from 1
    number: int  # of the lattice's node at this stage
    conditional_probability: float  # given its parent
    probability: float  # of the path from the root
    values: dict[str, float]
    forwards: dict[str, float]  # empty at the lattice's last stage


class _Level(NamedTuple):
    """One stage of the tree. Children follow their parents' order, so the last level is in depth-first order."""

    names: list[str]
    parents: np.ndarray
    numbers: np.ndarray
    conditional: np.ndarray
    probabilities: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioTree:
    """A tree that does not recombine: a scenario for each path through the lattice."""

    _lattice: Lattice
    _levels: list[_Level]

    @cached_property
    def node_names(self) -> list[str]:
        """Every node, leaves included: mpi-sppy's `all_nodenames`."""
        return [name for level in self._levels for name in level.names]

    @cached_property
    def scenario_names(self) -> list[str]:
        """scen0, scen1, ..., depth first."""
        return [f"scen{number}" for number in range(len(self._levels[-1].names))]

    def scenario(self, name: str) -> list[TreeNode]:
        """Return a scenario's nodes, from the root to its leaf. The leaf's `probability` is the scenario's."""
        digits = str(name).removeprefix("scen")
        if not digits.isdecimal() or (position := int(digits)) >= len(self.scenario_names):
            raise InputError(f"There is no scenario {name!r}. They are named scen0 to {self.scenario_names[-1]}.")
        path = []
        for stage in reversed(range(len(self._levels))):
            path.append(self._node(stage, position))
            position = self._levels[stage].parents[position]
        return path[::-1]

    def _node(self, stage: int, position: int) -> TreeNode:
        lattice = self._lattice
        level = self._levels[stage]
        number = int(level.numbers[position])
        forwards = lattice.forwards[stage][number].tolist() if stage < lattice.steps else []
        return TreeNode(
            name=level.names[position],
            stage=stage,
            number=number,
            conditional_probability=float(level.conditional[position]),
            probability=float(level.probabilities[position]),
            values=dict(zip(lattice.names, lattice.nodes[stage][number].tolist(), strict=True)),
            forwards=dict(zip(lattice.names, forwards, strict=False)),
        )

    def __repr__(self) -> str:
        sizes = [len(level.names) for level in self._levels]
        return f"ScenarioTree(steps={len(sizes) - 1}, nodes={sum(sizes)}, scenarios={sizes[-1]})"


def expand(lattice: Lattice, steps: int | None, max_nodes: int) -> ScenarioTree:
    steps = lattice.steps if steps is None else whole_number(steps, "steps")
    if steps > lattice.steps:
        raise InputError(f"steps is {steps}, but the lattice has only {lattice.steps}.")
    require_finite_nodes(lattice.nodes, lattice.names)
    matrices = sparse_steps(lattice)[:steps]
    _require_size(matrices, whole_number(max_nodes, "max_nodes"))
    levels = [_Level(["ROOT"], np.zeros(1, int), np.zeros(1, int), np.ones(1), np.ones(1))]
    for matrix in matrices:
        levels.append(_children(levels[-1], matrix))
    return ScenarioTree(lattice, levels)


def _require_size(matrices: list[Any], max_nodes: int) -> None:
    """Count the paths into each lattice node, which needs no tree."""
    paths = np.ones(1)
    total = 1
    for stage, matrix in enumerate(matrices, 1):
        paths = paths @ (matrix > 0)
        total += int(paths.sum())
        if total > max_nodes:
            shorter = f"pass steps={stage - 1}, " if stage > 1 else ""
            raise InputError(
                f"The tree has {total:,} nodes by stage {stage} of {len(matrices)}, past the limit of {max_nodes:,}. "
                f"Build a lattice with fewer nodes, {shorter}or raise max_nodes."
            )


def _children(level: _Level, matrix: Any) -> _Level:
    families = matrix[level.numbers]
    sizes = np.diff(families.indptr)
    parents = np.repeat(np.arange(len(sizes)), sizes)
    names = [f"{name}_{child}" for name, size in zip(level.names, sizes, strict=True) for child in range(size)]
    return _Level(names, parents, families.indices, families.data, level.probabilities[parents] * families.data)
