"""What a stage solver is: the batch of programs that it is asked for, and the solutions that it gives back.

All arrays are in the user's units. N is the number of programs, n that of the stage's nodes, and d that of its states.
The records are named tuples, which compiled code can read.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from torchlattice.decisions.program import Array
from torchlattice.decisions.solvers.scaling import ScaledProgram

OPTIMAL, INFEASIBLE, UNBOUNDED, FAILED = range(4)
NO_CUT = -1
_LAST_BITS = 10  # of a number, which rounding may change
_LONGEST_CHAIN = 64  # so that rounding errors cannot pile up, and threads have chains to share


class CutTable(NamedTuple):
    """A stage's cuts, in the state `after` that it leaves. There are g owners: sets of nodes with equal transitions.

    An optimality cut says cost_to_go >= offset + slopes . after. A feasibility cut says offset + normal . after <= 0.
    An offset of minus infinity stands for a cut that an owner lacks.
    """

    owners: Array  # (n,)
    planes: Array  # (g, 1 + d, room): the optimality cuts' offsets, and then their slopes
    filled: int  # how much of the room is in use
    has_cuts: Array  # (g,): without any optimality cut, the cost-to-go counts as zero
    normals: Array  # (feasibility cuts, d)
    offsets: Array  # (g, feasibility cuts)

    def feasibility_only(self) -> "CutTable":
        return self._replace(filled=0, has_cuts=np.zeros_like(self.has_cuts))

    def emptied(self) -> "CutTable":
        """For solving a stage as if it were the last."""
        return self.feasibility_only()._replace(normals=self.normals[:0], offsets=self.offsets[:, :0].copy())


class ProgramBatch(NamedTuple):
    """Program i minimises weight[i] * (objective + discount * cost_to_go) + prices[i] . [before, after]."""

    random_data: Array  # (sources, varying): the program's random data, at some nodes or paths
    source: Array  # (N,): the row of `random_data`
    node: Array  # (N,): whose discount and cuts
    low: Array  # (N, d): the bounds of `before`, which are equal when the state is given
    high: Array
    discount: Array  # (n,)
    cuts: CutTable
    weight: Array = np.empty(0)  # (N,), or empty for ones
    prices: Array = np.empty((0, 0))  # (N, 2 d), or with no rows for zeros
    chained: bool = False  # whether a program may start from the basis of the one before it; see `chain_starts`
    with_duals: bool = False  # if so, the solutions also have the columns past the cost-to-go
    confirm: bool = True  # if not, a program that merely looks unbounded may be reported as such

    def take(self, rows: Array) -> "ProgramBatch":
        """Those programs, in no chains."""
        given = [name for name in ("source", "node", "low", "high", "weight", "prices") if len(getattr(self, name))]
        return self._replace(chained=False, **{name: getattr(self, name)[rows] for name in given})

    def with_prices(self, before: Array | float = 0.0, after: Array | float = 0.0) -> "ProgramBatch":
        prices = np.hstack([np.broadcast_to(part, self.low.shape) for part in (before, after)])
        return self._replace(prices=np.ascontiguousarray(prices))

    def chain_starts(self) -> Array:
        """Where each chain begins, and then N. A chain is a run of programs with the same data and node."""
        begins = np.ones(len(self.node) + 1, bool)
        if self.chained:
            begins[1:-1] = (self.node[1:] != self.node[:-1]) | (self.source[1:] != self.source[:-1])
            begins[::_LONGEST_CHAIN] = True
        return np.flatnonzero(begins)


class Solutions(NamedTuple):
    """For each program, a decision and a plane.

    The plane is what cuts are made of: from any state s, the value is at least offset + slope . s. It may come from
    another program than the decision, such as a relaxation. But unless it touches the value, the gap may stay open, and
    its slope is no marginal value or gradient. If the program is infeasible, offset + slope . s is above 0 at its
    state, and at most 0 at every state from which it is feasible.
    """

    status: Array
    value: Array  # the stage's own objective plus its discounted cost-to-go
    cost: Array  # the stage's own objective
    gross_cost: Array  # the same with every term positive, which tells how large its rounding errors are
    x: Array  # (N, columns)
    offset: Array
    slope: Array  # (N, d)
    duals: Array  # (N, rows): the derivative of `value` in each right-hand side
    # The numbers of the cuts that bind, or that prove a program infeasible, padded with NO_CUT; and their duals, which
    # are at least 0. Each is (N, slots), and the solver chooses how many slots it needs.
    optimality_cuts: Array
    optimality_duals: Array
    feasibility_cuts: Array
    feasibility_duals: Array

    @staticmethod
    def blank(batch: ProgramBatch, program: ScaledProgram, slots: int) -> "Solutions":
        """For a solver to fill in. Every status is FAILED until then."""
        count, states = batch.low.shape
        columns, rows = (len(program.column_units), len(program.row_units)) if batch.with_duals else (2 * states + 1, 0)
        return Solutions(
            status=np.full(count, FAILED),
            value=np.zeros(count),
            cost=np.zeros(count),
            gross_cost=np.zeros(count),
            x=np.zeros((count, columns)),
            offset=np.zeros(count),
            slope=np.zeros((count, states)),
            duals=np.zeros((count, rows)),
            optimality_cuts=np.full((count, slots), NO_CUT),
            optimality_duals=np.zeros((count, slots)),
            feasibility_cuts=np.full((count, slots), NO_CUT),
            feasibility_duals=np.zeros((count, slots)),
        )

    @property
    def after(self) -> Array:
        states = self.slope.shape[1]
        return self.x[:, states : 2 * states]

    @property
    def cost_to_go(self) -> Array:
        return self.x[:, 2 * self.slope.shape[1]]

    @property
    def shares(self) -> Array:
        """Of each slot's optimality cut in the cost-to-go, (N, slots)."""
        duals = self.optimality_duals
        return duals / np.where(duals.any(1), duals.sum(1), 1.0)[:, None]

    def take(self, rows: Array) -> "Solutions":
        return Solutions(*(array[rows] for array in self))

    def put(self, rows: Array, other: "Solutions") -> None:
        """Overwrite these rows with the other's."""
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs

    def put_optima(self, rows: Array, other: "Solutions") -> None:
        found = other.status == OPTIMAL
        self.put(rows[found], other.take(found))


def cut_keys(cuts: Array) -> Array:
    """The bytes of each cut, along the first axis, which are equal for cuts that are the same but for rounding."""
    rounded = np.ascontiguousarray(cuts).view(np.int64) >> _LAST_BITS
    return np.ndarray(len(cuts), f"V{8 * math.prod(cuts.shape[1:])}", rounded)


def vertex_slots(states: int) -> int:
    """Cuts hold d + 1 columns, `after` and the cost-to-go, so at most d + 1 bind at a vertex. One more is spare."""
    return states + 2


class StageSolver(ABC):
    """Solves one stage's program, at many nodes or paths and from many states. Each stage has its own.

    A chain's solutions may depend on that chain alone: not on other chains, on earlier batches or on the threads. So a
    tie is always broken the same way, a resumed run goes on as it would have done, and a loaded policy decides as the
    saved one did.
    """

    def __init__(self, program: ScaledProgram) -> None:
        self.program = program

    @abstractmethod
    def solve(self, batch: ProgramBatch) -> Solutions:
        """Several threads may call it at once. A program that it cannot solve has the status FAILED."""

    def __reduce__(self) -> tuple[type, tuple[ScaledProgram]]:
        """What a solver keeps between batches only saves time, so a pickle leaves it behind."""
        return type(self), (self.program,)
