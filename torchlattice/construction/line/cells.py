"""For fixed nodes, each parent's shift and squeeze, and the cells that they give. The symbols are the package's.

The mean of the nodes that a parent reaches rises with its shift. With that mean held, their variance falls with its
squeeze. So both are roots of monotone functions, which Newton's method finds safely inside a bracket.
"""

from typing import NamedTuple

import numpy as np

from torchlattice.construction.line.clouds import CloudDensities
from torchlattice.runtime.compiled import cached, inner

# A squeeze of r times the usual one lets a variance be off by this share times r^4 - r^-4: by 1% at r = 1.25, and by
# 8% at r = 2. Less would give the outermost parents their variance by rare, long jumps that the model does not make.
_GIVE = 0.005
_SQUEEZE_RANGE = (0.25, 100.0)  # of r; under the first, the give is more than the whole variance
_REACH = 4.0  # in standard deviations: a cloud must be widened to reach neighbouring nodes that are further apart
_MEAN_TOLERANCE = 1e-7  # the worth of a parent is off by about the square of these, and the last correction is exact
_VARIANCE_TOLERANCE = 1e-4
_ROOT_STEPS = 60  # enough for bisection alone
_LEAST_SLOPE = 1e-12  # for a cloud that lies inside one cell


class Cells(NamedTuple):
    """Parent k reaches the nodes `first[k]` to `last[k]`, and its shares of the others are zero."""

    usual: np.ndarray  # (K,): the squeeze at which the variance gives no way
    shifts: np.ndarray
    squeezes: np.ndarray
    first: np.ndarray
    last: np.ndarray
    shares: np.ndarray  # (K, n): the transitions
    moments: np.ndarray  # the integral of x over each cell
    densities: np.ndarray  # at each cell's upper boundary
    mass: np.ndarray  # (n,)

    @staticmethod
    def guessed(clouds: CloudDensities, nodes: np.ndarray) -> "Cells":
        """A start for `assign`."""
        parents = len(clouds.forwards)
        spacings = np.interp(clouds.forwards, (nodes[1:] + nodes[:-1]) / 2, nodes[1:] - nodes[:-1])
        usual = np.minimum(_REACH * clouds.deviations / spacings, 1.0)
        first, last = np.zeros(parents, np.int64), np.zeros(parents, np.int64)
        shares, moments, densities = (np.zeros((parents, len(nodes))) for _ in range(3))
        return Cells(usual, np.zeros(parents), usual.copy(), first, last, shares, moments, densities, nodes * 0)


@cached
def assign(clouds: CloudDensities, nodes: np.ndarray, cells: Cells) -> float:
    """Update the `cells` for rising nodes that enclose the forwards, and return the parents' weighted worth."""
    for i in range(len(nodes)):
        cells.mass[i] = 0.0
    total = 0.0
    for k in range(len(clouds.forwards)):
        worth = _hold_variance(clouds, nodes, cells, k)
        total += clouds.weights[k] * clouds.deviations[k] * clouds.deviations[k] * worth
        for i in range(cells.first[k], cells.last[k] + 1):
            cells.mass[i] += clouds.weights[k] * cells.shares[k, i]
    return total


@inner
def give(squeeze: float, usual: float) -> tuple[float, float, float]:
    """The penalty on a squeeze, and its two derivatives. The first is the share by which the variance gives way."""
    ratio = squeeze / usual
    power = ratio * ratio * ratio * ratio
    penalty = _GIVE * (squeeze * (power / 5 + 1 / (3 * power)) - usual * 8 / 15)
    return penalty, _GIVE * (power - 1 / power), 4 * _GIVE * (power + 1 / power) / squeeze


@inner
def boundary_moments(clouds: CloudDensities, nodes: np.ndarray, cells: Cells, k: int) -> tuple[float, float, float]:
    """Weigh each midpoint by the density there times the nodes' gap. Return the total, the mean and the scatter."""
    unit = 1 / clouds.deviations[k]
    total, first, second = _LEAST_SLOPE, 0.0, 0.0
    for i in range(cells.first[k], cells.last[k]):
        weight = cells.densities[k, i] * (nodes[i + 1] - nodes[i]) * unit
        middle = ((nodes[i] + nodes[i + 1]) / 2 - clouds.forwards[k]) * unit
        total += weight
        first += weight * middle
        second += weight * middle * middle
    return total, first / total, max(second - first * first / total, 0.0)


@inner
def _hold_variance(clouds: CloudDensities, nodes: np.ndarray, cells: Cells, k: int) -> float:
    """Find parent k's squeeze, and return its worth."""
    low, high = _SQUEEZE_RANGE[0] * cells.usual[k], _SQUEEZE_RANGE[1] * cells.usual[k]
    worth = 0.0
    for _ in range(_ROOT_STEPS):
        mean, variance, product = _hold_forward(clouds, nodes, cells, k)
        squeeze = cells.squeezes[k]
        penalty, allowed, steepness = give(squeeze, cells.usual[k])
        worth = 2 + squeeze * (variance - 1) - 2 * (product + cells.shifts[k] * mean) - penalty
        excess = variance - 1 - allowed
        if abs(excess) < _VARIANCE_TOLERANCE:
            break
        low, high = (squeeze, high) if excess > 0 else (low, squeeze)
        _, centre, scatter = boundary_moments(clouds, nodes, cells, k)
        better = min(max(squeeze + excess / (2 * scatter + steepness), squeeze / 2), 2 * squeeze)
        cells.squeezes[k] = better if low < better < high else np.sqrt(low * high)
        cells.shifts[k] += centre * (cells.squeezes[k] - squeeze)  # which keeps the mean, to first order
    return worth


@inner
def _hold_forward(clouds: CloudDensities, nodes: np.ndarray, cells: Cells, k: int) -> tuple[float, float, float]:
    """Find parent k's shift, and return what `_cut` does."""
    # The cloud must reach the node on each side of its forward, and so the boundary between the two.
    above = 1
    while above < len(nodes) - 1 and nodes[above] < clouds.forwards[k]:
        above += 1
    middle = cells.squeezes[k] * ((nodes[above - 1] + nodes[above]) / 2 - clouds.forwards[k]) / clouds.deviations[k]
    low, high = middle - clouds.knots[k, clouds.lengths[k] - 1], middle - clouds.knots[k, 0]
    better = cells.shifts[k]
    mean = variance = product = 0.0
    for _ in range(_ROOT_STEPS):
        shift = cells.shifts[k] = better if low < better < high else (low + high) / 2
        mean, variance, product, slope = _cut(clouds, nodes, cells, k, above)
        if abs(mean) < _MEAN_TOLERANCE:
            break
        low, high = (low, shift) if mean > 0 else (shift, high)
        better = shift - mean / slope
    return mean, variance, product


@inner
def _cut(
    clouds: CloudDensities, nodes: np.ndarray, cells: Cells, k: int, reached: int
) -> tuple[float, float, float, float]:
    """Cut parent k's cloud into cells. Return E G, E G^2, E xG, and the slope of the first in the shift."""
    knots, below, moments, end = clouds.knots[k], clouds.below[k], clouds.moments[k], clouds.lengths[k] - 1
    forward, unit, shift = clouds.forwards[k], 1 / clouds.deviations[k], cells.shifts[k]
    scale = cells.squeezes[k] * unit
    for i in range(cells.first[k], cells.last[k] + 1):
        cells.shares[k, i] = 0.0
    i = reached
    while i > 0 and scale * ((nodes[i - 1] + nodes[i]) / 2 - forward) - shift > knots[0]:
        i -= 1
    cells.first[k] = i
    piece, slope = 0, _LEAST_SLOPE
    mean = variance = product = share_before = moment_before = 0.0
    while True:
        boundary = scale * ((nodes[i] + nodes[i + 1]) / 2 - forward) - shift if i + 1 < len(nodes) else np.inf
        share, moment, density = 1.0, 0.0, 0.0
        if boundary < knots[end]:
            while knots[piece + 1] < boundary:
                piece += 1
            density = (below[piece + 1] - below[piece]) / (knots[piece + 1] - knots[piece])
            inside = density * (boundary - knots[piece])
            share, moment = below[piece] + inside, moments[piece] + inside * (boundary + knots[piece]) / 2
            slope += density * (nodes[i + 1] - nodes[i]) * unit
        cells.shares[k, i] = share - share_before
        cells.moments[k, i] = moment - moment_before
        cells.densities[k, i] = density
        node = (nodes[i] - forward) * unit
        mean += cells.shares[k, i] * node
        variance += cells.shares[k, i] * node * node
        product += cells.moments[k, i] * node
        if not boundary < knots[end]:
            cells.last[k] = i
            return mean, variance, product, slope
        i, share_before, moment_before = i + 1, share, moment
