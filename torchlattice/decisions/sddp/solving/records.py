"""The arrays that go into a batch of N programs, and those that come out. All are in the user's units."""

from typing import NamedTuple

import numpy as np

from torchlattice.decisions.sddp.program import Array, Program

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


class Solved(NamedTuple):
    """For an infeasible program, `value` and `slope` are a limit on its state x: value + slope . (x - low) <= 0."""

    status: Array
    value: Array  # of the whole objective
    slope: Array  # (N, d): its derivative in `before`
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


def slots(program: Program) -> int:
    """Cuts hold the d + 1 columns of `after` and `future`, so at most d + 1 bind at a vertex. One more is spare."""
    return program.states + 2


def unsolved(count: int, program: Program) -> Solved:
    return Solved(
        status=np.full(count, FAILED),
        value=np.zeros(count),
        slope=np.zeros((count, program.states)),
        cost=np.zeros(count),
        turnover=np.zeros(count),
        x=np.zeros((count, len(program.lower))),
        duals=np.zeros((count, len(program.equality))),
        used=np.full((count, slots(program)), NO_CUT),
        multipliers=np.zeros((count, slots(program))),
    )
