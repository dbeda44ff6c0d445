"""The memory in which one thread runs the simplex method, since compiled loops allocate none."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from torchlattice.decisions.sddp.program import Array
from torchlattice.decisions.sddp.solving.scaling import Layout

_CACHE_LINE = 16  # numbers; the longest that processors have


class Work(NamedTuple):
    """One thread's working memory: the program at hand, its basis, and scratch space."""

    data: Array  # as `Layout.fixed`; the next three are views of it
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
    loaded: Array  # the cut in each slot
    norms: Array  # what it was divided by
    tolerances: Array  # primal, dual
    pivot_row: Array
    pivot_column: Array
    residual: Array
    candidates: Array
    ratios: Array
    heights: Array  # of the cuts


def new_work(layout: Layout, cuts: int) -> Work:
    """All in one padded block, so that no two threads write to one cache line."""
    height, width, count = len(layout.row_starts) - 1, len(layout.lower), len(layout.columns)
    spare = height - len(layout.row_units)
    sizes = [
        _CACHE_LINE,
        len(layout.fixed),
        7 * width,
        3 * height,
        height**2,
        spare,
        2,
        cuts,
        3 * width + spare,
        height,
    ]
    ends = list(accumulate(sizes))
    block = np.zeros(ends[-1] + _CACHE_LINE)
    data, by_column, by_row, inverse, norms, tolerances, heights, whole, basis = (block[a:b] for a, b in pairwise(ends))
    data[:] = layout.fixed
    costs, lower, upper, x, reduced, pivot_row, ratios = by_column.reshape(7, width)
    duals, pivot_column, residual = by_row.reshape(3, height)
    side, position, candidates = whole[spare:].view(np.int64).reshape(3, width)
    return Work(
        data=data,
        entries=data[:count],
        rhs=data[count : count + height],
        own_costs=data[count + height :],
        costs=costs,
        lower=lower,
        upper=upper,
        x=x,
        duals=duals,
        reduced=reduced,
        side=side,
        basis=basis.view(np.uint32)[:height],
        position=position,
        inverse=inverse.reshape(height, height),
        loaded=whole[:spare].view(np.int64),
        norms=norms,
        tolerances=tolerances,
        pivot_row=pivot_row,
        pivot_column=pivot_column,
        residual=residual,
        candidates=candidates,
        ratios=ratios,
        heights=heights,
    )
