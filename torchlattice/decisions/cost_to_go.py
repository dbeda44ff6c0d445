"""A stage's cost-to-go: what its nodes, the parents, have learnt about the next stage's nodes, their children.

It is the risk of the children's values, as a function of the state that passes to them. Optimality cuts bound it from
below, and feasibility cuts fence off the states in which some child has no feasible decision.

A plane is an offset and then the slopes. Solving every child at one trial state gives a plane under each child's value.
A parent's optimality cut is their mean under its risk-adjusted probabilities, plus the risk measure's offset. So cut k
comes from one trial state at every node, which `policy/between_nodes.py` relies on: a cut may be masked, but must keep
its number. The children's planes are kept as well, since they tell which outcomes are the bad ones.
"""

from collections.abc import Mapping, Sequence
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from torchlattice.decisions.program import Array
from torchlattice.decisions.risk import RiskMeasure
from torchlattice.decisions.solvers.interface import CutTable, Solutions, cut_keys

_FIRST_ROOM = 32  # cuts; about what one iteration adds
_GROWTH = 2
_NORMAL_DIGITS = 12  # two feasibility cuts whose normals agree to these are parallel but for rounding

Place = tuple[int, int]  # a stage and a node


class SharedRows(NamedTuple):
    """A matrix of transitions that holds equal rows once. Nodes with equal rows have one owner, and one cost-to-go."""

    rows: Array  # (owners, children)
    owners: Array  # (nodes,)

    @staticmethod
    def from_matrix(matrix: Array) -> "SharedRows":
        numbers: dict[bytes, int] = {}
        owners = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in matrix], np.int64)
        return SharedRows(matrix[np.unique(owners, return_index=True)[1]], owners)

    def of(self, nodes: Array | slice) -> Array:
        """The probabilities (N, children) of these nodes."""
        return self.rows[self.owners[nodes]]


class FeasibilityCut(NamedTuple):
    """Child j has no feasible decision unless offsets[j] + normal . state <= 0."""

    normal: Array
    offsets: Array  # minus infinity for a child that it does not concern
    origins: dict[int, Place]  # by child: whose own constraints gave rise to it, for the message of an error


class NewCuts(NamedTuple):
    """What solving the children at K trial states has shown."""

    trials: Array  # (K, d)
    planes: Array  # (K, children, 1 + d)
    known: Array  # (K, children): whether the plane is a bound on the child's value
    feasibility: Sequence[FeasibilityCut]


class CostToGo:
    """It takes in `NewCuts`, and gives a solver a `CutTable` and a file its arrays."""

    def __init__(self, transitions: SharedRows, risk: RiskMeasure, states: int) -> None:
        self._owners = transitions.owners
        self.optimality_cuts = OptimalityCuts(transitions, risk, states)
        self.feasibility_cuts = FeasibilityCuts(transitions, states)

    def add(self, new: NewCuts) -> None:
        self.optimality_cuts.add(new.trials, new.planes, new.known)
        for cut in new.feasibility:
            self.feasibility_cuts.add(cut)

    def table(self) -> CutTable:
        optimality, feasibility = self.optimality_cuts, self.feasibility_cuts
        return CutTable(
            self._owners,
            optimality.planes,
            optimality.count,
            optimality.has_cuts,
            feasibility.normals,
            feasibility.offsets,
        )

    def arrays(self) -> dict[str, Array]:
        """All that a file must hold, which `restore` takes back."""
        optimality, feasibility = self.optimality_cuts, self.feasibility_cuts
        return {
            "owners": self._owners,
            "trials": optimality.trials[: optimality.count],
            "planes": optimality.of_children[: optimality.count],
            "cuts": optimality.planes[:, :, : optimality.count].transpose(2, 0, 1),
            "normals": feasibility.normals,
            "offsets": feasibility.of_children,
        }

    def restore(self, saved: Mapping[str, Array]) -> None:
        """The saved owners may be others, as when rounding has parted two rows. Each takes its first node's cuts."""
        first_nodes = np.unique(self._owners, return_index=True)[1]
        self.optimality_cuts.append(saved["trials"], saved["planes"], saved["cuts"][:, saved["owners"][first_nodes]])
        self.feasibility_cuts.replace(saved["normals"], saved["offsets"])


class OptimalityCuts:
    def __init__(self, transitions: SharedRows, risk: RiskMeasure, states: int) -> None:
        owners, children = transitions.rows.shape
        self._transitions, self._risk = transitions, risk
        self.count = 0
        self.planes = np.zeros((owners, 1 + states, _FIRST_ROOM))
        self.of_children = np.zeros((_FIRST_ROOM, children, 1 + states))
        self.trials = np.zeros((_FIRST_ROOM, states))
        self.has_cuts = np.zeros(owners, bool)
        self._seen: set[bytes] = set()

    @property
    def nbytes(self) -> int:
        return self.count * (self.planes[..., 0].nbytes + self.of_children[0].nbytes)

    def add(self, trials: Array, planes: Array, known: Array) -> None:
        """An owner gets a cut from a trial state only if the planes of all its children are `known` there."""
        planes = np.where(known[..., None], planes, 0.0)
        cuts = self._from_children(trials, planes)
        if not known.all():
            cuts[..., 0][~known @ (self._transitions.rows.T > 0)] = -np.inf
        new = list({key: k for k, key in enumerate(_digests(cuts)) if key not in self._seen}.values())
        if new:
            self.append(trials[new], planes[new], cuts[new])

    def append(self, trials: Array, planes: Array, cuts: Array) -> None:
        """The count rises last, so that Ctrl-C never leaves half a cut."""
        first, end = self.count, self.count + len(trials)
        if end > len(self.trials):
            self.planes = _widened(self.planes, 2, _GROWTH * end)
            self.of_children = _widened(self.of_children, 0, _GROWTH * end)
            self.trials = _widened(self.trials, 0, _GROWTH * end)
        self.trials[first:end], self.of_children[first:end] = trials, planes
        self.planes[:, :, first:end] = cuts.transpose(1, 2, 0)
        self.count, self.has_cuts = end, self.has_cuts | (cuts[..., 0] > -np.inf).any(0)
        self._seen.update(_digests(cuts))

    def exist_at(self, nodes: Array) -> Array:
        return self.has_cuts[self._transitions.owners[nodes]]

    def behind(self, nodes: Array, cuts: Array) -> tuple[Array, Array]:
        """The weights (N, children) and the children's planes of which these nodes' cuts are the means."""
        planes = self.of_children[cuts]
        return self._risk.adjust(self._transitions.of(nodes), _heights(planes, self.trials[cuts]))[0], planes

    def child_values(self, solutions: Solutions) -> Array:
        """The children's values (N, children) at the states that were left, by the cuts that bind there."""
        shares = solutions.shares
        values = np.zeros((len(shares), self.of_children.shape[1]))
        for slot in np.flatnonzero(shares.any(0)):
            planes = self.of_children[solutions.optimality_cuts[:, slot].clip(0)]
            values += shares[:, [slot]] * _heights(planes, solutions.after)
        return values

    def slopes(self, node: int, states: Array) -> Array:
        """The derivative (N, d) of one node's cost-to-go in the states that it leaves."""
        planes = self.planes[self._transitions.owners[node], :, : self.count]
        return planes[1:, (planes[0] + states @ planes[1:]).argmax(1)].T

    def steepest(self) -> Array:
        return np.abs(self.planes[:, 1:, : self.count]).max((0, 2), initial=0.0)

    def disagreement(self) -> float:
        """How far, at most, a cut lies from the risk of its children's planes at its trial state, relative to those.

        It is rounding unless the cuts were made under another risk measure.
        """
        worst, size = 0.0, float(np.finfo(float).tiny)
        for some in np.array_split(np.arange(self.count), 1 + self.count // _FIRST_ROOM):
            trials, planes = self.trials[some], self.of_children[some]
            held = _heights(self.planes[:, :, some].transpose(2, 0, 1), trials)
            gaps = np.where(held > -np.inf, np.abs(held - _heights(self._from_children(trials, planes), trials)), 0.0)
            worst, size = gaps.max(initial=worst), _heights(np.abs(planes), np.abs(trials)).max(initial=size)
        return float(worst / size)

    def _from_children(self, trials: Array, planes: Array) -> Array:
        """The owners' cuts (K, owners, 1 + d)."""
        weights, offset = self._risk.adjust(self._transitions.rows[None], _heights(planes, trials)[:, None])
        cuts = weights @ planes
        cuts[..., 0] += offset
        return cuts


class FeasibilityCuts:
    """Cuts with one normal are held as one. A parent has the tightest offset of those of its children."""

    def __init__(self, transitions: SharedRows, states: int) -> None:
        owners, children = transitions.rows.shape
        self._transitions = transitions
        self.normals = np.zeros((0, states))
        self.of_children = np.zeros((0, children))
        self.offsets = np.zeros((owners, 0))
        self.origins: dict[tuple[int, int], Place] = {}  # by cut and child

    def add(self, cut: FeasibilityCut) -> None:
        same = np.flatnonzero((np.round(self.normals - cut.normal, _NORMAL_DIGITS) == 0).all(1))
        normals, offsets = self.normals, self.of_children.copy()
        if not len(same):
            normals = np.vstack([normals, cut.normal])
            offsets = np.vstack([offsets, np.full(len(cut.offsets), -np.inf)])
        number = same[0] if len(same) else len(normals) - 1
        self.origins |= {(number, j): place for j, place in cut.origins.items() if cut.offsets[j] > offsets[number, j]}
        offsets[number] = np.maximum(offsets[number], cut.offsets)
        self.replace(normals, offsets)

    def replace(self, normals: Array, of_children: Array) -> None:
        offsets = np.array([of_children[:, row > 0].max(1, initial=-np.inf) for row in self._transitions.rows])
        self.normals, self.of_children, self.offsets = normals, of_children, offsets

    def tightest_children(self, nodes: Array, cuts: Array) -> Array:
        """Whether each child (N, children) is one of those that give the node its offset."""
        offsets = np.where(self._transitions.of(nodes) > 0, self.of_children[cuts], -np.inf)
        return np.isclose(offsets, offsets.max(1, keepdims=True), rtol=10.0**-_NORMAL_DIGITS, atol=0)


def _widened(array: Array, axis: int, size: int) -> Array:
    """The new room is left untouched, so it takes no memory until it is filled."""
    wider = np.zeros((*array.shape[:axis], size, *array.shape[axis + 1 :]))
    wider[tuple(map(slice, array.shape))] = array
    return wider


def _heights(planes: Array, states: Array) -> Array:
    """Of planes (N, m, 1 + d) at states (N, d)."""
    return planes[..., 0] + (planes[..., 1:] @ states[..., None])[..., 0]


def _digests(cuts: Array) -> list[bytes]:
    """Python's own hash would differ in the process that a policy is sent to."""
    return [blake2b(key, digest_size=8).digest() for key in cut_keys(cuts).tolist()]
