"""The arrays that go into a batch of N programs, and those that come out. All are in the user's units."""

from typing import NamedTuple

import numpy as np

from torchlattice.decisions.sddp.program import Array

OPTIMAL, INFEASIBLE, UNBOUNDED, FAILED = range(4)
NO_CUT = -1  # in `Solved.used`, where cut k is k, and feasibility cut f is FIRST_LIMIT - f
FIRST_LIMIT = -2


class Future(NamedTuple):
    """What each of a stage's n nodes knows of the stages after it, as functions of the state that it leaves.

    A cut says future >= offset + slopes . after. A feasibility cut, or limit, says offset + normal . after <= 0.
    An offset of minus infinity stands for a cut that this node lacks.
    """

    planes: Array  # (n, 1 + d, room): the offsets, and then the slopes
    cuts: int  # how much of the room is filled
    valued: Array  # (n,): whether the node has any cut. Without one, its future counts as zero
    discount: Array  # (n,)
    normals: Array  # (limits, d)
    offsets: Array  # (n, limits)


class Requests(NamedTuple):
    """Program i minimises weight[i] * (the stage's objective) + prices[i] . [before, after]."""

    varied: Array  # (sources, varying): the data of some nodes or paths
    source: Array  # (N,): the row of `varied`
    node: Array  # (N,): whose cuts
    low: Array  # (N, d): the bounds of `before`, which are equal when the state is given
    high: Array
    weight: Array  # (N,), or empty for ones
    prices: Array  # (N, 2 d), or with no rows for zeros

    def some(self, rows: Array) -> "Requests":
        """Those rows, with no weights or prices."""
        chosen = (self.source[rows], self.node[rows], self.low[rows], self.high[rows])
        return Requests(self.varied, *chosen, np.empty(0), np.empty((0, 0)))

    def with_prices(
        self, before: Array | float = 0.0, after: Array | float = 0.0, weight: Array | None = None
    ) -> "Requests":
        prices = np.hstack([np.broadcast_to(part, self.low.shape) for part in (before, after)])
        return self._replace(prices=np.ascontiguousarray(prices), weight=self.weight if weight is None else weight)


class Solved(NamedTuple):
    """From any state x, the value is at least offset + slope . x. If the program is infeasible, that must be <= 0.

    The offset comes from the duals. As the value less slope . x, it would lose its digits at a far state.
    """

    status: Array
    value: Array  # the stage's own objective plus its discounted future
    offset: Array
    slope: Array  # (N, d)
    cost: Array  # the stage's own objective
    turnover: Array  # the same with every term positive, which tells how large its rounding errors are
    x: Array  # (N, columns)
    duals: Array  # (N, rows): the derivative of `value` in each right-hand side
    used: Array  # (N, slots): the cuts that may bind
    multipliers: Array  # (N, slots): theirs, at least 0

    @property
    def after(self) -> Array:
        states = self.slope.shape[1]
        return self.x[:, states : 2 * states]

    @property
    def future(self) -> Array:
        return self.x[:, 2 * self.slope.shape[1]]

    @property
    def shares(self) -> Array:
        """Of each slot's cut in the future, (N, slots). Limits have none."""
        multipliers = np.where(self.used >= 0, self.multipliers, 0.0)
        return multipliers / np.where(multipliers.any(1), multipliers.sum(1), 1.0)[:, None]

    def left(self, states: Array) -> Array:
        """The states that paths go on with. One that had no feasible decision keeps the `states` that it came with."""
        return np.where(self.status[:, None] == OPTIMAL, self.after, states)

    def take_optima(self, rows: Array, other: "Solved") -> None:
        """Overwrite these rows with the other's, where it found an optimum."""
        found = other.status == OPTIMAL
        for mine, theirs in zip(self, other, strict=True):
            mine[rows[found]] = theirs[found]


def slots(states: int) -> int:
    """Cuts hold the d + 1 columns of `after` and `future`, so at most d + 1 bind at a vertex. One more is spare."""
    return states + 2


def unsolved(count: int, states: int, columns: int = 0, rows: int = 0) -> Solved:
    return Solved(
        status=np.full(count, FAILED),
        value=np.zeros(count),
        offset=np.zeros(count),
        slope=np.zeros((count, states)),
        cost=np.zeros(count),
        turnover=np.zeros(count),
        x=np.zeros((count, max(columns, 2 * states + 1))),
        duals=np.zeros((count, rows)),
        used=np.full((count, slots(states)), NO_CUT),
        multipliers=np.zeros((count, slots(states))),
    )
