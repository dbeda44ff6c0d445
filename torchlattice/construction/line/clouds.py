"""What each parent's sorted samples come to: a density, their moments, and their distance from given nodes.

The density is that of a distribution which is uniform between knots.
"""

from typing import NamedTuple

import numpy as np

from torchlattice.runtime.compiled import cached

# A piece between two knots holds several samples, which steadies its density, unless it would then be too wide.
_PIECES = 64
_FEWEST_IN_A_PIECE = 6
_WIDEST_PIECE = 0.2  # in standard deviations, like the next two
_BLUR = 0.01  # added to a cloud's range, so that equal samples have a finite density
_OVERHANG = 0.25  # of the outermost half sample, which lets a cloud send a far node less than a whole sample


class CloudDensities(NamedTuple):
    """K parents. The knots are measured from the forward in standard deviations, and each row has its own length."""

    forwards: np.ndarray  # (K,)
    deviations: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray
    knots: np.ndarray  # (K, L + 2)
    below: np.ndarray  # the probability under each knot
    moments: np.ndarray  # the integral of x over that probability


def clouds_of(ordered: np.ndarray, forwards: np.ndarray, deviations: np.ndarray, weights: np.ndarray) -> CloudDensities:
    parents, count = ordered.shape
    clouds = CloudDensities(
        forwards, deviations, weights, np.empty(parents, np.int64), *np.empty((3, parents, count + 2))
    )
    _place_knots(ordered, max(count // _PIECES, _FEWEST_IN_A_PIECE), clouds)
    return clouds


@cached
def _place_knots(ordered: np.ndarray, stride: int, clouds: CloudDensities) -> None:
    parents, count = ordered.shape
    for k in range(parents):
        samples, knots, below, moments = ordered[k], clouds.knots[k], clouds.below[k], clouds.moments[k]
        widest = _WIDEST_PIECE * clouds.deviations[k]
        end, last = 1, 0
        for j in range(count):
            if j == 0 or j == count - 1 or j - last >= stride or samples[j + 1] - samples[last] > widest:
                below[end] = (j + 0.5) / count
                knots[end] = (samples[j] - clouds.forwards[k]) / clouds.deviations[k] + _BLUR * below[end]
                end, last = end + 1, j
        knots[0], below[0] = knots[1] - _OVERHANG, 0.0
        knots[end], below[end] = knots[end - 1] + _OVERHANG, 1.0
        clouds.lengths[k] = end + 1

        mean = square = 0.0
        for j in range(end):
            left, right, share = knots[j], knots[j + 1], below[j + 1] - below[j]
            mean += share * (left + right) / 2
            square += share * (left * left + left * right + right * right) / 3
        deviation = np.sqrt(square - mean * mean)
        knots[0], moments[0] = (knots[0] - mean) / deviation, 0.0
        for j in range(1, end + 1):
            knots[j] = (knots[j] - mean) / deviation
            moments[j] = moments[j - 1] + (below[j] - below[j - 1]) * (knots[j - 1] + knots[j]) / 2


class StageMoments(NamedTuple):
    deviations: np.ndarray  # (K,): of each parent's samples
    mean: float  # of the whole stage, like the next two
    variance: float
    kurtosis: float
    within: float  # the mean of the parents' variances
    fewest_values: int  # different ones in a cloud
    most_values: int


def summary_of(ordered: np.ndarray, forwards: np.ndarray, weights: np.ndarray) -> StageMoments:
    """Of sorted samples (K, L), whose means are the `forwards`."""
    deviations = np.empty(len(ordered))
    return StageMoments(deviations, *_summarise(ordered, forwards, weights, deviations))


@cached
def _summarise(
    ordered: np.ndarray, forwards: np.ndarray, weights: np.ndarray, deviations: np.ndarray
) -> tuple[float, float, float, float, int, int]:
    parents, count = ordered.shape
    mean = variance = fourth = within = 0.0
    for k in range(parents):
        mean += weights[k] * forwards[k]
    fewest, most = count, 0
    for k in range(parents):
        squares, fourths, values = 0.0, 0.0, 0
        for j in range(count):
            own, shared = ordered[k, j] - forwards[k], ordered[k, j] - mean
            squares += own * own
            fourths += (shared * shared) * (shared * shared)
            values += j == 0 or ordered[k, j] > ordered[k, j - 1]
        deviations[k] = np.sqrt(squares / count)
        within += weights[k] * squares / count
        variance += weights[k] * (squares / count + (forwards[k] - mean) * (forwards[k] - mean))
        fourth += weights[k] * fourths / count
        fewest, most = min(fewest, values), max(most, values)
    return mean, variance, fourth / (variance * variance), within, fewest, most


@cached
def nearest_node_distortion(ordered: np.ndarray, weights: np.ndarray, nodes: np.ndarray) -> float:
    """The mean squared distance from the samples to their nearest nodes."""
    total = 0.0
    for k in range(len(ordered)):
        i, squares = 0, 0.0
        for sample in ordered[k]:
            while i + 1 < len(nodes) and nodes[i + 1] - sample < sample - nodes[i]:
                i += 1
            squares += (sample - nodes[i]) * (sample - nodes[i])
        total += weights[k] * squares
    return total / ordered.shape[1]
