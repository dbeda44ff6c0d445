"""The arrays on which the compiled simplex method works, since compiled loops allocate none."""

from typing import NamedTuple

import numpy as np

from torchlattice.decisions.program import Array
from torchlattice.decisions.solvers.interface import vertex_slots
from torchlattice.decisions.solvers.scaling import ScaledProgram

_GAP = 32  # numbers of four bytes or more; the longest cache line that processors have


class SimplexLayout(NamedTuple):
    """A scaled program, with a row for each slot that a cut can take, and a slack column for every row.

    A row's entries stand together, with its slack last. A slot's are those of `after`, the cost-to-go and its slack.
    """

    states: int
    row_starts: Array
    columns: Array  # of each entry
    column_starts: Array  # the same entries, column by column
    rows: Array
    places: Array
    fixed: Array  # the entries, right-hand sides, costs and constant
    varying: Array  # where the program's varying data go
    factors: Array  # and what they are multiplied by
    lower: Array
    upper: Array
    column_units: Array  # of the program's own columns
    row_units: Array
    objective_scale: float


class SimplexMemory(NamedTuple):
    """One thread's working memory: the program at hand, its basis, and scratch space."""

    data: Array  # as `SimplexLayout.fixed`; the next three are views of it
    entries: Array
    rhs: Array
    own_costs: Array
    costs: Array
    lower: Array
    upper: Array
    x: Array
    duals: Array
    reduced: Array  # costs
    side: Array
    basis: Array  # the column at each position
    position: Array  # of each column in the basis, or -1
    inverse: Array
    loaded: Array  # the cut in each slot; feasibility cuts are numbered after the optimality cuts
    norms: Array  # what it was divided by
    tolerances: Array  # primal, dual
    pivot_row: Array
    pivot_column: Array
    residual: Array
    candidates: Array
    ratios: Array
    heights: Array  # of the cuts


def lay_out(scaled: ScaledProgram) -> SimplexLayout:
    program, slots = scaled.unscaled, vertex_slots(scaled.states)
    own_rows, own_columns = len(scaled.row_units), len(scaled.column_units)
    height, in_cuts = own_rows + slots, np.arange(program.states, program.cost_to_go + 1)
    rows = np.concatenate([program.rows, np.repeat(np.arange(own_rows, height), len(in_cuts)), np.arange(height)])
    columns = np.concatenate([program.columns, np.tile(in_cuts, slots), own_columns + np.arange(height)])
    order = np.lexsort((columns, rows))
    rows, columns, count = rows[order], columns[order], len(order)
    by_column = np.argsort(columns, kind="stable")

    size = count + 2 * height + own_columns + 1
    moved = np.argsort(order)[: len(program.rows)]  # where each place in the program's data goes
    moved = np.concatenate([moved, count + np.arange(own_rows), count + height + np.arange(own_columns), [size - 1]])
    fixed = np.zeros(size)
    fixed[:count] = columns >= own_columns
    fixed[moved] = program.fixed * scaled.factors
    slack_upper = np.where(np.append(program.equality, np.zeros(slots, bool)), 0.0, np.inf)
    # Unsigned indices spare the compiled code a test for negative ones.
    return SimplexLayout(
        states=program.states,
        row_starts=np.searchsorted(rows, np.arange(height + 1)).astype(np.uint32),
        columns=columns.astype(np.uint32),
        column_starts=np.searchsorted(columns[by_column], np.arange(own_columns + height + 1)).astype(np.uint32),
        rows=rows[by_column].astype(np.uint32),
        places=by_column.astype(np.uint32),
        fixed=fixed,
        varying=moved[program.varying],
        factors=scaled.factors[program.varying],
        lower=np.append(program.lower / scaled.column_units, np.zeros(height)),
        upper=np.append(program.upper / scaled.column_units, slack_upper),
        column_units=scaled.column_units,
        row_units=scaled.row_units,
        objective_scale=scaled.objective_scale,
    )


def new_memory(layout: SimplexLayout, cuts: int) -> SimplexMemory:
    """Each array is followed by a gap, so that no two threads write to one cache line."""
    height, width, entries = len(layout.row_starts) - 1, len(layout.lower), len(layout.columns)
    slots = height - len(layout.row_units)

    def zeros(size: int, dtype: type = np.float64) -> Array:
        return np.zeros(size + _GAP, dtype)[:size]

    data = zeros(len(layout.fixed))
    data[:] = layout.fixed
    return SimplexMemory(
        data=data,
        entries=data[:entries],
        rhs=data[entries : entries + height],
        own_costs=data[entries + height :],
        costs=zeros(width),
        lower=zeros(width),
        upper=zeros(width),
        x=zeros(width),
        duals=zeros(height),
        reduced=zeros(width),
        side=zeros(width, np.int64),
        basis=zeros(height, np.uint32),
        position=zeros(width, np.int64),
        inverse=zeros(height**2).reshape(height, height),
        loaded=zeros(slots, np.int64),
        norms=zeros(slots),
        tolerances=zeros(2),
        pivot_row=zeros(width),
        pivot_column=zeros(height),
        residual=zeros(height),
        candidates=zeros(width, np.int64),
        ratios=zeros(width),
        heights=zeros(cuts),
    )
