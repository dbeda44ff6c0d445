"""The derivatives in the nodes of the parents' worth, and of the nodes' probabilities.

The shift and the squeeze are at a maximum, so the gradient holds them fixed. With them fixed the Hessian is that of
k-means, which is tridiagonal. Each of the two answers a move of the nodes, and adds a term of rank one.
"""

from typing import NamedTuple

import numpy as np

from torchlattice.construction.line.cells import Cells, boundary_moments, give
from torchlattice.construction.line.clouds import Clouds
from torchlattice.runtime.compiled import cached


class Slopes(NamedTuple):
    gradient: np.ndarray  # (n,)
    hessian: np.ndarray  # (n, n)
    of_mass: np.ndarray  # (n, n): a row for each node's probability, of which only those asked for are filled


def slopes_at(clouds: Clouds, nodes: np.ndarray, cells: Cells, asked: np.ndarray) -> Slopes:
    """`cells` must have been assigned for these nodes. `asked` (n,) marks the probabilities whose slopes are needed."""
    count = len(nodes)
    slopes = Slopes(np.zeros(count), np.zeros((count, count)), np.zeros((count, count)))
    _add_parents(clouds, nodes, cells, asked, slopes, np.empty(count), np.empty(count))
    return slopes


@cached
def _add_parents(
    clouds: Clouds,
    nodes: np.ndarray,
    cells: Cells,
    asked: np.ndarray,
    slopes: Slopes,
    by_shift: np.ndarray,
    by_squeeze: np.ndarray,
) -> None:
    """The last two are room for the derivatives of a parent's gradient; the squeeze's is at a constant mean."""
    gradient, hessian, of_mass = slopes
    for k in range(len(clouds.forwards)):
        forward, weight, unit = clouds.forwards[k], clouds.weights[k], 1 / clouds.deviations[k]
        first, last, squeeze = cells.first[k], cells.last[k], cells.squeezes[k]
        total, centre, scatter = boundary_moments(clouds, nodes, cells, k)
        shift_ease, squeeze_ease = 1 / (2 * total), 1 / (2 * scatter + give(squeeze, cells.usual[k])[2])

        for i in range(first, last + 1):
            node, share = (nodes[i] - forward) * unit, cells.shares[k, i]
            gradient[i] += 2 * weight / unit * ((squeeze * node - cells.shifts[k]) * share - cells.moments[k, i])
            hessian[i, i] += 2 * weight * squeeze * share
            by_shift[i], by_squeeze[i] = -2 * share, 2 * (node - centre) * share
        for i in range(first, last):
            flow = squeeze * cells.densities[k, i] * (nodes[i + 1] - nodes[i]) * unit
            lever = ((nodes[i] + nodes[i + 1]) / 2 - forward) * unit - centre
            for side in range(i, i + 2):
                by_shift[side] += flow
                by_squeeze[side] -= flow * lever
                hessian[side, i] -= weight * squeeze * flow / 2
                hessian[side, i + 1] -= weight * squeeze * flow / 2
        shift_row, squeeze_row = by_shift[first : last + 1], by_squeeze[first : last + 1]  # slices are vectorised
        for i in range(first, last + 1):
            row = hessian[i, first : last + 1]
            shifted, squeezed = weight * shift_ease * by_shift[i], weight * squeeze_ease * by_squeeze[i]
            for j in range(len(row)):
                row[j] += shifted * shift_row[j] + squeezed * squeeze_row[j]

        # A boundary that rises takes probability from the node above it, and gives that to the node below.
        for i in range(first, last):
            lever = ((nodes[i] + nodes[i + 1]) / 2 - forward) * unit - centre
            for side in range(i, i + 2):
                if asked[side]:
                    rate = (1 if side == i else -1) * weight * cells.densities[k, i] * unit
                    of_mass[side, i] += rate * squeeze / 2
                    of_mass[side, i + 1] += rate * squeeze / 2
                    for j in range(first, last + 1):
                        of_mass[side, j] += rate * (lever * squeeze_ease * by_squeeze[j] - shift_ease * by_shift[j])
