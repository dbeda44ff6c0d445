"""The cost-to-go at values that lie between the nodes.

The nearest node's cuts alone would set today's true price against the cost-to-go of another price, and the policy would
trade on the difference. So the cuts are tilted: the state gets an extra price, which is how much the binding cuts'
slope changes from the nearest node to these values. All nodes have their cut k from the same trial state, so that
change can be read off the neighbours. At a node itself there is no tilt.

Blending the nodes' cuts one by one would be simpler. But some weights are negative, and the highest of many blended
cuts is then mostly noise.
"""

import numpy as np

from torchlattice.decisions.program import Array
from torchlattice.decisions.solvers.interface import ProgramBatch, Solutions

# Chosen by what a treasurer, a gas store and a hydro-thermal system earned on fresh paths.
_LOCALITY = 4  # a neighbour's weight in the fit falls with this power of its distance
_MOST_CHANGE = 10.0  # of the nodes' weights, in all; further out, the line is cut short
_MOST_TILT = 0.5  # of the nearest node's own slope, so that water never comes to be worth less than nothing

_FLAT = 1e-8  # of the widest direction; the nodes tell nothing of a narrower one
_AT_NODE = 1e-9  # a smaller change of the weights is rounding


def weight_changes(nodes: Array, nearest: Array, points: Array) -> Array:
    """The weights (N, n) by which any function of the `nodes` (n, d) changes from the `nearest` to `points` (N, d).

    They come from a line that is fitted through the nearest node, so they are exact for a linear function.
    """
    changes = np.zeros((len(points), len(nodes)))
    for node in np.unique(nearest[(points != nodes[nearest]).any(1)]):
        offsets = nodes - nodes[node]
        distances = np.linalg.norm(offsets, axis=1)
        others = distances > _FLAT * distances.max()
        weights = np.zeros(len(nodes))
        weights[others] = (distances[others] / distances.max()) ** (-_LOCALITY / 2)
        fit = np.linalg.pinv(weights[:, None] * offsets, _FLAT) * weights
        fit[:, node] -= fit.sum(1)
        changes[nearest == node] = (points[nearest == node] - nodes[node]) @ fit
    sizes = np.abs(changes).sum(1, keepdims=True)
    return changes * (sizes > _AT_NODE) * _MOST_CHANGE / np.maximum(sizes, _MOST_CHANGE)


def tilts(batch: ProgramBatch, nodes: Array, nearest: Array, changes: Array, solutions: Solutions) -> Array:
    """The extra prices (N, d) of the states that are left. `solutions` are with the nearest of `nodes` alone."""
    planes = batch.cuts.planes[batch.cuts.owners[nodes], :, : batch.cuts.filled].transpose(2, 0, 1)
    rows, shares = np.arange(len(nearest)), solutions.shares
    own, tilt = np.zeros((2, *solutions.slope.shape))
    for slot in np.flatnonzero(shares.any(0)):
        cuts = planes[solutions.optimality_cuts[:, slot].clip(0)]
        slopes = shares[:, slot, None, None] * batch.discount[nodes, None] * cuts[..., 1:]
        own += slopes[rows, nearest]
        known = np.where(np.isfinite(cuts[..., 0]), changes, 0.0)
        tilt += (known[..., None] * (slopes - slopes[rows, nearest, None])).sum(1)
    return np.clip(tilt, -_MOST_TILT * np.abs(own), _MOST_TILT * np.abs(own))
