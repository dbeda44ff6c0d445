"""Expanding a lattice into a scenario tree, whose nodes and scenarios are named as mpi-sppy expects.

Paths through a lattice meet again, and paths through a tree do not. So the tree grows exponentially with the stages,
and its size is checked before it is built.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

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


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioTree:
    """A tree with a scenario for each path through a lattice, as `Lattice.to_tree` returns it.

    Its paths never meet again, and its nodes and scenarios are named as mpi-sppy expects.
    """

    _lattice: Lattice
    _matrices: list[csr_array]
    _names: list[list[str]]  # by stage. Children follow their parents' order, so the leaves are in depth-first order

    @cached_property
    def node_names(self) -> list[str]:
        """The name of every node, stage by stage from `ROOT` to the leaves. This is mpi-sppy's `all_nodenames`."""
        return [name for names in self._names for name in names]

    @cached_property
    def scenario_names(self) -> list[str]:
        """The name of every scenario, depth first. They are `scen0`, `scen1` and so on."""
        return [f"scen{number}" for number in range(len(self._names[-1]))]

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
        path = [self._node("ROOT", 0, 0, 1.0, 1.0)]
        for matrix, child in zip(self._matrices, self._names[-1][position].split("_")[1:], strict=True):
            parent = path[-1]
            arc = matrix.indptr[parent.number] + int(child)
            number, chance = int(matrix.indices[arc]), float(matrix.data[arc])
            path.append(self._node(f"{parent.name}_{child}", len(path), number, chance, parent.probability * chance))
        return path

    def _node(self, name: str, stage: int, number: int, conditional: float, probability: float) -> TreeNode:
        lattice = self._lattice
        values = dict(zip(lattice.names, lattice.nodes[stage][number].tolist(), strict=True))
        ahead = lattice.forwards[stage][number].tolist() if stage < lattice.steps else []
        forwards = dict(zip(lattice.names, ahead, strict=False))
        return TreeNode(name, stage, number, conditional, probability, values, forwards)

    def __repr__(self) -> str:
        sizes = list(map(len, self._names))
        return f"ScenarioTree(steps={len(sizes) - 1}, nodes={sum(sizes)}, scenarios={sizes[-1]})"


def expand(lattice: Lattice, steps: int | None, max_nodes: int) -> ScenarioTree:
    steps = lattice.steps if steps is None else whole_number(steps, "steps")
    if steps > lattice.steps:
        raise InputError(f"steps is {steps}, but the lattice has only {lattice.steps}.")
    require_finite_nodes(lattice.nodes, lattice.names)
    matrices = sparse_steps(lattice)[:steps]
    _require_size(matrices, whole_number(max_nodes, "max_nodes"))
    names, numbers = [["ROOT"]], np.zeros(1, int)
    for matrix in matrices:
        families = matrix[numbers]
        sizes, numbers = np.diff(families.indptr), families.indices
        names.append([f"{name}_{child}" for name, size in zip(names[-1], sizes, strict=True) for child in range(size)])
    return ScenarioTree(lattice, matrices, names)


def _require_size(matrices: list[csr_array], max_nodes: int) -> None:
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
