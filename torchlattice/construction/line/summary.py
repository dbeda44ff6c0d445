"""What the sorted samples of a stage come to: its moments and its extremes, and their distance from given nodes."""

from typing import NamedTuple

import numpy as np

from torchlattice.runtime.compiled import cached


class Summary(NamedTuple):
    deviations: np.ndarray  # (K,): of each parent's samples
    mean: float  # of the whole stage, like the next two
    variance: float
    kurtosis: float
    within: float  # the mean of the parents' variances
    fewest_values: int  # different ones in a cloud
    most_values: int


def summary_of(ordered: np.ndarray, forwards: np.ndarray, weights: np.ndarray) -> Summary:
    """Of sorted samples (K, L), whose means are the `forwards`."""
    deviations = np.empty(len(ordered))
    return Summary(deviations, *_summarise(ordered, forwards, weights, deviations))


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
