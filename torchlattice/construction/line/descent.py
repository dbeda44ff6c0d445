"""Newton's method on the nodes, damped in the manner of Levenberg and Marquardt."""

import numpy as np

from torchlattice.construction.line.cells import Cells, assign
from torchlattice.construction.line.cholesky import newton_step
from torchlattice.construction.line.clouds import Clouds
from torchlattice.construction.line.slopes import slopes_at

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

    def __init__(self, clouds: Clouds, nodes: np.ndarray, lower: float, upper: float, least: float) -> None:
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
