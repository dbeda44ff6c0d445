"""The units in which the solvers work.

A solver's tolerances are absolute, and users mix costs of 1e7 with costs of 1e-3. So each stage's matrix is
equilibrated, and all stages share one unit of quantity and one objective scale. Units are powers of two, which round
nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchlattice.decisions.program import Array, StageProgram

_SWEEPS = 8  # of Ruiz's equilibration; each halves the logarithm of what is left to do
_MOST_OVER_LEAST = 100  # a unit is at most this times the least number that it measures, which tolerances must not hide
# A number below both this share of the median and this size is as good as zero. The median alone will not do,
# since it may be a huge stand-in for no bound.
_NOISE_SHARE = 1e-9
_NOISE = 1e-7


@dataclass(frozen=True, eq=False)
class ScaledProgram:
    """A stage's program, with units in which its numbers are near 1. A user's number is a scaled one times its unit."""

    unscaled: StageProgram
    row_units: Array
    column_units: Array
    objective_scale: float
    # The random data's mean over the nodes, and the first state: a program whose optimum may serve as a start.
    typical_data: Array
    typical_state: Array

    @property
    def states(self) -> int:
        return self.unscaled.states

    @cached_property
    def factors(self) -> Array:
        """What each place in the program's data is multiplied by."""
        program, rows, columns, scale = self.unscaled, self.row_units, self.column_units, self.objective_scale
        return np.concatenate([columns[program.columns] / rows[program.rows], 1 / rows, columns / scale, [1 / scale]])


def scale_programs(
    programs: Sequence[StageProgram], random_data: Sequence[Array], initial: Array
) -> list[ScaledProgram]:
    """`random_data` holds each program's data at its nodes, and `initial` is the first state."""
    sizes = [program.data(np.abs(rows).max(0)) for program, rows in zip(programs, random_data, strict=True)]
    units = [_equilibrated(program, np.abs(data[0])) for program, data in zip(programs, sizes, strict=True)]
    quantities = [initial / units[0][1][: len(initial)]]
    for program, (_, rhs, _, _), (rows, columns) in zip(programs, sizes, units, strict=True):
        quantities += [rhs / rows, program.lower / columns, program.upper / columns]
    quantity = _unit(quantities)
    scale = _unit([data[2] * columns * quantity for data, (_, columns) in zip(sizes, units, strict=True)])
    scaled = []
    for program, at_nodes, (rows, columns) in zip(programs, random_data, units, strict=True):
        column_units = columns * quantity
        column_units[program.cost_to_go] = scale
        scaled.append(ScaledProgram(program, rows * quantity, column_units, scale, at_nodes.mean(0), initial))
    return scaled


def _equilibrated(program: StageProgram, entries: Array) -> tuple[Array, Array]:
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
