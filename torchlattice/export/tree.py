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
from torchlattice.lattice.fields import require_finite_nodes
from torchlattice.lattice.lattice import Lattice
from torchlattice.tensors.inputs import whole_number


class TreeNode(NamedTuple):
    """One node of a `ScenarioTree`, as its `scenario` method returns it.

    Attributes:
        name: `ROOT`, and then the number of each child taken, counted from 0 with no gaps, as in `ROOT_0_1`.
        stage: Its stage in the lattice, from 0. mpi-sppy's stage is `stage + 1`.
        number: The number of the lattice's node that it stands for, within that stage.
        conditional_probability: Its probability given its parent.
        probability: The probability of the path from the root to it. At a leaf, this is the scenario's.
        values: The variables' values, as a dict by name.
        forwards: Their forwards for the next stage, as a dict by name. It is empty at the lattice's last stage.
    """

    name: str
    stage: int
    number: int
    conditional_probability: float
    probability: float
    values: dict[str, float]
    forwards: dict[str, float]


class _Level(NamedTuple):
    """One stage of the tree. Children follow their parents' order, so the last level is in depth-first order."""

    names: list[str]
    parents: np.ndarray
    numbers: np.ndarray
    conditional: np.ndarray
    probabilities: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioTree:
    """A tree with a scenario for each path through a lattice, as `Lattice.to_tree` returns it.

    Its paths never meet again, and its nodes and scenarios are named as mpi-sppy expects.
    """

    _lattice: Lattice
    _levels: list[_Level]

    @cached_property
    def node_names(self) -> list[str]:
        """The name of every node, stage by stage from `ROOT` to the leaves. This is mpi-sppy's `all_nodenames`."""
        return [name for level in self._levels for name in level.names]

    @cached_property
    def scenario_names(self) -> list[str]:
        """The name of every scenario, depth first. They are `scen0`, `scen1` and so on."""
        return [f"scen{number}" for number in range(len(self._levels[-1].names))]

    def scenario(self, name: str) -> list[TreeNode]:
        """List the nodes along one scenario.

        Args:
            name: One of `scenario_names`.

        Returns:
            A `TreeNode` for each stage, from the root to the leaf. The leaf's `probability` is the scenario's.

        Raises:
            InputError: If there is no scenario of that name.
        """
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
