"""Newton's method on the nodes, damped in the manner of Levenberg and Marquardt; its derivatives and its solve."""

from typing import NamedTuple

import numpy as np

from torchlattice.construction.line.cells import Cells, assign, boundary_moments, give
from torchlattice.construction.line.clouds import CloudDensities
from torchlattice.runtime.compiled import cached

_STEPS = 40  # most stages take under five
_TOLERANCE = 2e-4  # of the distortion; a step that promises less is not taken
# The damping adds this share of k-means' own curvature, the nodes' probabilities.
_LEAST_DAMPING = 0.01
_DAMPING_RISE = 6.0
_DAMPING_FALL = 3.0
_MOST_DAMPING = 1e6
_LEAST_MASS = 1e-9  # so that a node that nothing reaches is damped too
_LONGEST_STEP = 0.6  # of the gap between two nodes, by which a step may change it
_BACKTRACKS = 3
_BACKTRACK_DIVISOR = 3.0
_CLEARANCE = 1e-3  # of its deviation: the outermost parent's least distance from the outermost node

# A node is charged for what it lacks of a little more than the least probability, since a charge is never quite met.
_AIMED_MASS = 1.1
_ENOUGH_MASS = 1.02  # leaves room for the last correction
_CHARGE = 10.0  # times the node's probability and its squared gap, which is about what its place is worth
_CHARGE_RISE = 10.0
_CHARGE_RISES = 3


class Descent:
    """Rising nodes on their way to the least distortion, and the cells that belong to them."""

    def __init__(self, clouds: CloudDensities, nodes: np.ndarray, lower: float, upper: float, least: float) -> None:
        """The forwards must lie strictly between `lower` and `upper`."""
        self._clouds, self._least = clouds, least
        self._lowest, self._highest = np.array([[lower], [upper]]).repeat(len(nodes), 1)
        clearance = _CLEARANCE * clouds.deviations
        self._highest[0] = max((clouds.forwards - clearance).min(), lower)
        self._lowest[-1] = min((clouds.forwards + clearance).max(), upper)
        self.nodes = self._confined(nodes)
        gaps = self.nodes[1:] - self.nodes[:-1]
        gaps = np.concatenate([gaps[:1], np.maximum(gaps[1:], gaps[:-1]), gaps[-1:]])
        self._charges = _CHARGE * least * gaps * gaps
        self._aim = max(_AIMED_MASS * least, _LEAST_MASS)

    def run(self) -> Cells | None:
        """The cells at the end; None if the descent did not settle, or left a node too rare."""
        if not (self.nodes[1:] > self.nodes[:-1]).all():
            return None
        cells = Cells.guessed(self._clouds, self.nodes)
        for _ in range(_CHARGE_RISES + 1):
            if not self._descend(cells):
                return None
            if cells.mass.min() > _ENOUGH_MASS * self._least:
                return cells
            self._charges *= _CHARGE_RISE
        return None

    def _descend(self, cells: Cells) -> bool:
        cost = self._cost(self.nodes, cells)
        damping = _LEAST_DAMPING
        for _ in range(_STEPS):
            gradient, hessian = self._model(cells)
            mass = cells.mass + _LEAST_MASS
            while (step := newton_step(gradient, hessian, damping * mass)) is None:
                if (damping := damping * _DAMPING_RISE) > _MOST_DAMPING:
                    return False
            if -(gradient @ step) / 2 < _TOLERANCE * cost:
                return True
            strain = (np.abs(step[1:] - step[:-1]) / (self.nodes[1:] - self.nodes[:-1])).max()
            length = _LONGEST_STEP / max(strain, _LONGEST_STEP)
            for _ in range(_BACKTRACKS):
                trial = self._confined(self.nodes + length * step)
                if (trial[1:] > trial[:-1]).all() and (lower := self._cost(trial, cells)) < cost:
                    self.nodes, cost = trial, lower
                    break
                length /= _BACKTRACK_DIVISOR
            else:
                self._cost(self.nodes, cells)  # which puts the cells back
            damping = max(damping / _DAMPING_FALL, _LEAST_DAMPING) if length == 1 else damping * _DAMPING_RISE
        return False

    def _cost(self, nodes: np.ndarray, cells: Cells) -> float:
        worth = assign(self._clouds, nodes, cells)
        return worth + float(self._charges @ np.maximum(1 - cells.mass / self._aim, 0.0) ** 2)

    def _model(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The cost's gradient and Hessian, without the outermost nodes that press against their limits."""
        rare = cells.mass < self._aim
        gradient, hessian, of_mass = slopes_at(self._clouds, self.nodes, cells, rare)
        if rare.any():
            rows = of_mass[rare] / self._aim
            charged = 2 * self._charges[rare] * rows.T
            gradient += charged @ (cells.mass[rare] / self._aim - 1)
            hessian += charged @ rows
        for end in (0, -1):
            if self.nodes[end] == (self._lowest if gradient[end] > 0 else self._highest)[end]:
                gradient[end] = hessian[end] = hessian[:, end] = 0.0
        return gradient, hessian

    def _confined(self, nodes: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(nodes, self._lowest), self._highest)


class Slopes(NamedTuple):
    gradient: np.ndarray  # (n,)
    hessian: np.ndarray  # (n, n)
    of_mass: np.ndarray  # (n, n): a row for each node's probability, of which only those asked for are filled


def slopes_at(clouds: CloudDensities, nodes: np.ndarray, cells: Cells, asked: np.ndarray) -> Slopes:
    """The derivatives in the nodes of the parents' worth, and of the probabilities that `asked` (n,) marks.

    `cells` must have been assigned for these nodes. The shift and the squeeze are at a maximum, so the gradient holds
    them fixed. With them fixed the Hessian is that of k-means, which is tridiagonal. Each of the two answers a move of
    the nodes, and adds a term of rank one.
    """
    count = len(nodes)
    slopes = Slopes(np.zeros(count), np.zeros((count, count)), np.zeros((count, count)))
    _add_parents(clouds, nodes, cells, asked, slopes, np.empty(count), np.empty(count))
    return slopes


@cached
def _add_parents(
    clouds: CloudDensities,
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


def newton_step(gradient: np.ndarray, hessian: np.ndarray, damping: np.ndarray) -> np.ndarray | None:
    """The step for the Hessian with `damping` added to its diagonal; None if that is not positive definite."""
    step = -gradient
    return step if _solve_in_place(hessian.copy(), damping, step) else None


@cached
def _solve_in_place(matrix: np.ndarray, damping: np.ndarray, vector: np.ndarray) -> bool:
    """Symmetric elimination, which reads and overwrites the upper triangle.

    A parent reaches only the nodes around it, so it skips the zeros far from the diagonal. LAPACK is as quick, but its
    threads could round differently from one machine to the next.
    """
    size = len(vector)
    for i in range(size):
        matrix[i, i] += damping[i]
        if not matrix[i, i] > 0:
            return False
        end = size
        while matrix[i, end - 1] == 0:
            end -= 1
        for j in range(i + 1, end):
            factor = matrix[i, j] / matrix[i, i]
            vector[j] -= factor * vector[i]
            target, source = matrix[j, j:end], matrix[i, j:end]
            for column in range(end - j):
                target[column] -= factor * source[column]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= matrix[i, j] * vector[j]
        vector[i] /= matrix[i, i]
    return True
