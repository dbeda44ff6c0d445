"""The units in which the solvers work, and a stage's program laid out in them.

A solver's tolerances are absolute, and users mix costs of 1e7 with costs of 1e-3. So each stage's matrix is
equilibrated, and all stages share one unit of quantity and one of money. Units are powers of two, which round nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlattice.decisions.sddp.program import Array, Program
from torchlattice.decisions.sddp.solving.records import slots

_SWEEPS = 8  # of Ruiz's equilibration; each halves the logarithm of what is left to do
_MOST_OVER_LEAST = 100  # a unit is at most this times the least number that it measures, which tolerances must not hide
# A number below both this share of the median and this size is as good as zero. The median alone will not do,
# since it may be a huge stand-in for no bound.
_NOISE_SHARE = 1e-9
_NOISE = 1e-7


class Layout(NamedTuple):
    """A scaled program, with a row for each slot that a cut can take, and a slack column for every row.

    A row's entries stand together, with its slack last. A slot's are those of `after`, `future` and its slack.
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
    money: float


def layouts(programs: Sequence[Program], varied: Sequence[Array], initial: Array) -> list[Layout]:
    """`varied` holds each program's data at its nodes, and `initial` is the first state."""
    sizes = [program.data(np.abs(rows).max(0)) for program, rows in zip(programs, varied, strict=True)]
    units = [_equilibrated(program, np.abs(data[0])) for program, data in zip(programs, sizes, strict=True)]
    quantities = [initial / units[0][1][: len(initial)]]
    for program, (_, rhs, _, _), (rows, columns) in zip(programs, sizes, units, strict=True):
        quantities += [rhs / rows, program.lower / columns, program.upper / columns]
    quantity = _unit(quantities)
    money = _unit([data[2] * columns * quantity for data, (_, columns) in zip(sizes, units, strict=True)])
    return [
        _layout(program, rows * quantity, columns * quantity, money)
        for program, (rows, columns) in zip(programs, units, strict=True)
    ]


def _equilibrated(program: Program, entries: Array) -> tuple[Array, Array]:
    """Units of the rows and columns in which the largest entry of each is about 1."""
    rows, columns = np.ones(len(program.equality)), np.ones(len(program.lower))
    for _ in range(_SWEEPS):
        scaled = entries * columns[program.columns] / rows[program.rows]
        rows = rows * np.sqrt(_largest(scaled, program.rows, len(rows)))
        columns = columns / np.sqrt(_largest(scaled, program.columns, len(columns)))
    return _power_of_two(rows), _power_of_two(columns)


def _largest(values: Array, groups: Array, count: int) -> Array:
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return np.where(largest > 0, largest, 1.0)


def _unit(parts: list[Array]) -> float:
    sizes = np.abs(np.concatenate(parts))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not len(sizes):
        return 1.0
    median = np.median(sizes)
    return float(_power_of_two(min(median, _MOST_OVER_LEAST * sizes[sizes > min(_NOISE_SHARE * median, _NOISE)].min())))


def _power_of_two(value: Array) -> Array:
    return np.exp2(np.round(np.log2(value)))


def _layout(program: Program, row_units: Array, column_units: Array, money: float) -> Layout:
    column_units[program.future] = money
    own_rows, own_columns, spare = len(row_units), len(column_units), slots(program.states)
    height, held = own_rows + spare, np.arange(program.states, program.future + 1)
    rows = np.concatenate([program.rows, np.repeat(np.arange(own_rows, height), len(held)), np.arange(height)])
    columns = np.concatenate([program.columns, np.tile(held, spare), own_columns + np.arange(height)])
    order = np.lexsort((columns, rows))
    rows, columns, count = rows[order], columns[order], len(order)
    by_column = np.argsort(columns, kind="stable")

    size = count + 2 * height + own_columns + 1
    moved = np.argsort(order)[: len(program.rows)]
    moved = np.concatenate([moved, count + np.arange(own_rows), count + height + np.arange(own_columns), [size - 1]])
    factors = [column_units[program.columns] / row_units[program.rows], 1 / row_units, column_units / money]
    factors_by_place = np.concatenate([*factors, [1 / money]])
    fixed = np.zeros(size)
    fixed[:count] = columns >= own_columns
    fixed[moved] = program.fixed * factors_by_place
    slack_upper = np.where(np.append(program.equality, np.zeros(spare, bool)), 0.0, np.inf)
    # Unsigned indices spare the compiled code a test for negative ones.
    return Layout(
        states=program.states,
        row_starts=np.searchsorted(rows, np.arange(height + 1)).astype(np.uint32),
        columns=columns.astype(np.uint32),
        column_starts=np.searchsorted(columns[by_column], np.arange(own_columns + height + 1)).astype(np.uint32),
        rows=rows[by_column].astype(np.uint32),
        places=by_column.astype(np.uint32),
        fixed=fixed,
        varying=moved[program.varying],
        factors=factors_by_place[program.varying],
        lower=np.append(program.lower / column_units, np.zeros(height)),
        upper=np.append(program.upper / column_units, slack_upper),
        column_units=column_units,
        row_units=row_units,
        money=money,
    )
