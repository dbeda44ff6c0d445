"""The first nodes: the last stage's forwards where a stage is much like the one before, and else from the density."""

import numpy as np

from torchlattice.construction.line.clouds import CloudDensities

_MOSTLY_OLD = 0.7  # of the variance; if the forwards have more, the last stage's nodes are nearly right
_MOST_CHANGED = 0.25  # of the nodes may be added to those, or taken from them
_LEVELS = 48  # quantiles from which the density is taken
_RAREST_LEVEL = 1e-5
_ROOM_FOR_RARE = 1.3  # times the least probability is what a first cell gets, since the descent moves it
_CAPPINGS = 6  # giving the tails fewer nodes leaves more for the rest, where further cells may then be too rare


def first_nodes(clouds: CloudDensities, count: int, least: float) -> np.ndarray:
    """Rising nodes, for clouds whose mixture has mean 0 and variance 1."""
    old = clouds.weights @ clouds.forwards**2
    if old > _MOSTLY_OLD and abs(len(clouds.forwards) - count) <= _MOST_CHANGED * count:
        nodes = _from_forwards(clouds, count, old)
        if (nodes[1:] > nodes[:-1]).all():
            return nodes
    return _from_density(clouds, count, least)


def _from_forwards(clouds: CloudDensities, count: int, old: float) -> np.ndarray:
    """A cloud that is narrow beside the cells keeps its variance only if a node lies close to its forward."""
    forwards, deviations, mass = clouds.forwards, clouds.deviations, clouds.weights
    # A node can never come back inside its parent, so one with a narrow cloud, such as a low price, moves less.
    nodes = forwards * (1 + (old**-0.5 - 1) * np.minimum(deviations / (mass @ deviations), 1))
    order = nodes.argsort()
    nodes, mass = nodes[order], mass[order]
    while len(nodes) < count:
        gap = int(((mass[1:] + mass[:-1]) * np.diff(nodes) ** 2).argmax())
        taken = mass[gap : gap + 2].sum() / 3
        mass[gap : gap + 2] *= 2 / 3
        nodes, mass = np.insert(nodes, gap + 1, nodes[gap : gap + 2].mean()), np.insert(mass, gap + 1, taken)
    while len(nodes) > count:
        gaps = np.diff(nodes)
        spare = 1 + int((mass[1:-1] * gaps[1:] * gaps[:-1]).argmin())
        mass[[spare - 1, spare + 1]] += mass[spare] / 2
        nodes, mass = np.delete(nodes, spare), np.delete(mass, spare)
    return nodes


def _from_density(clouds: CloudDensities, count: int, least: float) -> np.ndarray:
    """Many nodes have the least distortion when they are spread like the cube root of the density."""
    used = np.arange(clouds.knots.shape[1]) < clouds.lengths[:, None]
    parents = used.nonzero()[0]
    values = clouds.forwards[parents] + clouds.deviations[parents] * clouds.knots[used]
    shares = (clouds.weights[parents[1:]] * np.diff(clouds.below[used])).clip(min=0)  # none between two clouds
    middles = (values[1:] + values[:-1]) / 2
    order = middles.argsort()
    middles, shares = middles[order], shares[order]
    middles, shares = middles[shares > 0], shares[shares > 0]

    rarest = max(least / 4, _RAREST_LEVEL)
    levels = 1 / (1 + rarest ** np.linspace(-1, 1, _LEVELS))
    quantiles = np.interp(levels, shares.cumsum() - shares / 2, middles)
    between = np.diff(levels)
    wanted = np.cbrt(between * np.diff(quantiles) ** 2)
    most = between / (_ROOM_FOR_RARE * rarest * 4)
    for _ in range(_CAPPINGS):
        wanted = np.minimum(wanted * count / wanted.sum(), most)
    running = np.concatenate([[0.0], wanted.cumsum()])
    return np.interp((np.arange(count) + 0.5) * running[-1] / count, running, quantiles)
