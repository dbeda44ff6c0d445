"""The cuts of one stage: what its nodes, the parents, have learnt about the next stage's nodes, their children.

A plane is an offset and then the slopes, in the state that passes from parent to child. Solving every child at one
trial state gives a plane under each child's value. A parent's cut is their mean, under its own risk-adjusted
probabilities. The children's planes are kept as well, since they tell which outcomes are the bad ones.
"""

import numpy as np

from torchlattice.decisions.sddp.program import Array
from torchlattice.decisions.sddp.risk import EXPECTATION, CVaR, adjusted
from torchlattice.decisions.sddp.solving.records import Future, Solved

_FIRST_ROOM = 32
_GROWTH = 2
_LAST_BITS = 10  # two cuts that differ only in these are the same but for rounding
_NORMAL_DIGITS = 12  # and so are two limits' normals that agree to these

Place = tuple[int, int]  # a stage and a node


class Cuts:
    def __init__(self, transitions: Array, risk: CVaR, discount: Array, states: int) -> None:
        parents, children = transitions.shape
        self.transitions, self.risk, self.discount = transitions, risk, discount
        self.count = 0
        self._planes = np.zeros((parents, 1 + states, _FIRST_ROOM))
        self._of_children = np.zeros((_FIRST_ROOM, children, 1 + states))
        self._trials = np.zeros((_FIRST_ROOM, states))
        self._valued = np.zeros(parents, bool)
        self._seen: set[int] = set()
        # Limits, or feasibility cuts: child j has no feasible decision unless of_children[f, j] + normals[f] . x <= 0.
        self.normals = np.zeros((0, states))
        self.limits_of_children = np.zeros((0, children))
        self._offsets = np.zeros((parents, 0))
        self.origins: dict[tuple[int, int], Place] = {}  # by limit and child: whose own constraints gave rise to it

    @property
    def future(self) -> Future:
        return Future(self._planes, self.count, self._valued, self.discount, self.normals, self._offsets)

    @property
    def bytes(self) -> int:
        return self.count * (self._planes[..., 0].nbytes + self._of_children[0].nbytes)

    def add(self, trials: Array, planes: Array, known: Array) -> None:
        """Take in the children's `planes` (K, children, 1 + d) at K `trials`. They count where they are `known`."""
        planes = np.where(known[..., None], planes, 0.0)
        if self.risk == EXPECTATION:
            cuts = self.transitions @ planes
        else:
            cuts = adjusted(self.risk, self.transitions[None], _heights(planes, trials)[:, None]) @ planes
        if not known.all():
            cuts[..., 0][~known @ (self.transitions.T > 0)] = -np.inf
        new = list({key: k for k, key in enumerate(_keys(cuts)) if key not in self._seen}.values())
        if new:
            self._append(trials[new], planes[new], cuts[new])

    def add_limit(self, normal: Array, offsets: Array, origins: dict[int, Place]) -> None:
        """`offsets` has one for each child, and minus infinity for those that the limit does not concern."""
        same = np.flatnonzero((np.round(self.normals - normal, _NORMAL_DIGITS) == 0).all(1))
        normals, limits = self.normals, self.limits_of_children.copy()
        if not len(same):
            normals, limits = np.vstack([normals, normal]), np.vstack([limits, np.full(len(offsets), -np.inf)])
        number = same[0] if len(same) else len(normals) - 1
        self.origins |= {(number, j): place for j, place in origins.items() if offsets[j] > limits[number, j]}
        limits[number] = np.maximum(limits[number], offsets)
        self._set_limits(normals, limits)

    def tightest_children(self, nodes: Array, limits: Array) -> Array:
        """Whether each child (N, children) is one of those that give the node its limit."""
        offsets = np.where(self.transitions[nodes] > 0, self.limits_of_children[limits], -np.inf)
        return np.isclose(offsets, offsets.max(1, keepdims=True), rtol=10.0**-_NORMAL_DIGITS, atol=0)

    def behind(self, nodes: Array, cuts: Array) -> tuple[Array, Array]:
        """The probabilities (N, children) and the children's planes of which these nodes' cuts are the means."""
        planes = self._of_children[cuts]
        return adjusted(self.risk, self.transitions[nodes], _heights(planes, self._trials[cuts])), planes

    def outlook(self, solved: Solved) -> Array:
        """The children's values (N, children) at the states that were left, by the cuts that bind there."""
        shares = solved.shares
        values = np.zeros((len(shares), self.transitions.shape[1]))
        for slot in np.flatnonzero(shares.any(0)):
            values += shares[:, [slot]] * _heights(self._of_children[solved.used[:, slot].clip(0)], solved.after)
        return values

    def slopes(self, node: int, states: Array) -> Array:
        """The derivative (N, d) of one node's discounted future in the states that it leaves."""
        planes = self._planes[node, :, : self.count]
        return self.discount[node] * planes[1:, (planes[0] + states @ planes[1:]).argmax(1)].T

    def steepest(self) -> Array:
        return np.abs(self._planes[:, 1:, : self.count]).max((0, 2), initial=0.0)

    def arrays(self) -> dict[str, Array]:
        """All that a file must hold, which `restore` takes back."""
        return {
            "trials": self._trials[: self.count],
            "planes": self._of_children[: self.count],
            "cuts": self._planes[:, :, : self.count].transpose(2, 0, 1),
            "normals": self.normals,
            "limits": self.limits_of_children,
        }

    def restore(self, trials: Array, planes: Array, cuts: Array, normals: Array, limits: Array) -> None:
        self._append(trials, planes, cuts)
        self._set_limits(normals, limits)

    def _append(self, trials: Array, planes: Array, cuts: Array) -> None:
        """The count rises last, so that Ctrl-C never leaves half a cut."""
        first, end = self.count, self.count + len(trials)
        if end > len(self._trials):
            self._planes = _widened(self._planes, 2, _GROWTH * end)
            self._of_children = _widened(self._of_children, 0, _GROWTH * end)
            self._trials = _widened(self._trials, 0, _GROWTH * end)
        self._trials[first:end], self._of_children[first:end] = trials, planes
        self._planes[:, :, first:end] = cuts.transpose(1, 2, 0)
        self.count, self._valued = end, self._valued | (cuts[..., 0] > -np.inf).any(0)
        self._seen.update(_keys(cuts))

    def _set_limits(self, normals: Array, limits: Array) -> None:
        offsets = np.full((len(self.transitions), len(limits)), -np.inf)
        for parent, row in enumerate(self.transitions):
            offsets[parent] = limits[:, row > 0].max(1, initial=-np.inf)
        self.normals, self.limits_of_children, self._offsets = normals, limits, offsets


def _widened(array: Array, axis: int, size: int) -> Array:
    """The new room is left untouched, so it takes no memory until it is filled."""
    wider = np.zeros((*array.shape[:axis], size, *array.shape[axis + 1 :]))
    wider[tuple(map(slice, array.shape))] = array
    return wider


def _heights(planes: Array, states: Array) -> Array:
    """Of planes (N, children, 1 + d) at states (N, d)."""
    return planes[..., 0] + (planes[..., 1:] @ states[..., None])[..., 0]


def _keys(cuts: Array) -> list[int]:
    return [hash(cut.tobytes()) for cut in cuts.view(np.int64) >> _LAST_BITS]
