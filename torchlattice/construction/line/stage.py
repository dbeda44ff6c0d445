"""The way in: whether a stage suits intervals, its solution, and the check that this holds every aim."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlattice.construction.line.clouds import StageMoments, clouds_of, nearest_node_distortion, summary_of
from torchlattice.construction.line.correction import corrected
from torchlattice.construction.line.descent import Descent
from torchlattice.construction.line.start import first_nodes
from torchlattice.construction.one_stage import StageTask
from torchlattice.construction.sampling import strata
from torchlattice.construction.tails import BOUND_ROOM, HEAVY
from torchlattice.quantization.problem import TOLERANCE
from torchlattice.tensors.arcs import Arcs

FEWEST_NODES = 4  # fewer leave the parents no freedom in their variances
MOST_NODES = 700  # the Newton step is dense, and with more nodes the general path is quicker
_FEWEST_VALUES = 16  # different ones in a cloud; with fewer it is discrete, and the nodes belong on its values
_VALUES_PER_NODE = 4  # likewise, in all clouds together
_LEAST_DEVIATION = 1e-9  # of the largest forward; a narrower cloud is mostly rounding
_TINY = 1e-60  # a smaller deviation's fourth power could underflow
# A tenth of what `quantization/problem.py` allows, so that the result passes there however the sums are rounded.
_FORWARD_TOLERANCE = TOLERANCE / 10
_ROW_TOLERANCE = 1e-13


def solve_on_a_line(
    samples: Tensor,
    forwards: Tensor,
    probabilities: Tensor,
    bounds: tuple[float, float],
    count: int,
    least: float,
    patterns: int,
    random: Callable[[], np.random.Generator],
    heaviest: float = HEAVY,
) -> dict[str, Tensor] | None:
    """A stage of `count` nodes, none of them rarer than `least`; or None, if the general path must solve it.

    The samples (K, L, 1) have the forwards (K, 1) as their means, and a kurtosis under `heaviest`. The result has the
    tensors that `Stages` keeps.
    """
    if not FEWEST_NODES <= count <= MOST_NODES:
        return None
    values, means = samples.numpy()[..., 0], np.ascontiguousarray(forwards.numpy()[:, 0])
    weights = probabilities.numpy() / probabilities.numpy().sum()
    ordered = np.sort(np.ascontiguousarray(values))
    summary = summary_of(ordered, means, weights)
    lower, upper = _inner_bounds(ordered, *bounds)
    lowest, highest, narrowest = float(means.min()), float(means.max()), float(summary.deviations.min())
    size = max(-lowest, highest)
    if not (lower < lowest and highest < upper and narrowest > max(_LEAST_DEVIATION * size, _TINY)):
        return None
    if not summary.kurtosis < heaviest or _is_discrete(ordered, summary, count):
        return None

    # The search sees a stage of mean 0 and variance 1, so a change of units changes nothing but units.
    centre, unit, deviations = summary.mean, math.sqrt(summary.variance), summary.deviations
    clouds = clouds_of(ordered, means, deviations, weights)
    clouds = clouds._replace(forwards=(means - centre) / unit, deviations=deviations / unit)
    start = first_nodes(clouds, count, least)
    descent = Descent(clouds, start, (lower - centre) / unit, (upper - centre) / unit, least)
    if (cells := descent.run()) is None:
        return None
    nodes = np.minimum(np.maximum(centre + unit * descent.nodes, lower), upper)
    transitions = corrected(nodes, cells.shares, means, weights, summary.within)
    if transitions is None or not _holds(nodes, transitions, means, weights, least, max(size, narrowest)):
        return None

    chosen = np.empty((count, 0), np.int64)
    if patterns:
        chosen = draw_patterns(values, weights, transitions, patterns, random())
    found = {
        "nodes": nodes[:, None],
        "transitions": transitions,
        "added": np.array([[weights @ (deviations**2 * (cells.squeezes**-2 - 1))]]),
        "chosen": chosen,
        "scale": np.array([[summary.variance]]),
        "distortion": np.array(nearest_node_distortion(ordered, weights, nodes) / summary.variance),
    }
    # Copies are aligned as a checkpoint's tensors are, so later stages round alike whether this was solved or loaded.
    return {name: torch.from_numpy(array).clone() for name, array in found.items()}


def _inner_bounds(ordered: np.ndarray, lower: float, upper: float) -> tuple[float, float]:
    """Those that `matched.py` poses."""
    least, most = max(float(ordered[:, 0].min()), lower), min(float(ordered[:, -1].max()), upper)
    return least - BOUND_ROOM * (least - lower), most + BOUND_ROOM * (upper - most)


def _is_discrete(ordered: np.ndarray, summary: StageMoments, count: int) -> bool:
    enough = _VALUES_PER_NODE * count
    return summary.fewest_values < _FEWEST_VALUES or (summary.most_values < enough and len(np.unique(ordered)) < enough)


def _holds(
    nodes: np.ndarray, transitions: np.ndarray, forwards: np.ndarray, weights: np.ndarray, least: float, size: float
) -> bool:
    """The test of `quantization/problem.py`, and that the nodes are distinct and none is too rare."""
    return bool(
        np.abs(transitions @ nodes - forwards).max() <= _FORWARD_TOLERANCE * size
        and np.abs(transitions.sum(1) - 1).max() <= _ROW_TOLERANCE
        and transitions.min() >= 0
        and (weights @ transitions).min() > least
        and (nodes[1:] > nodes[:-1]).all()
    )


def solve_compressed(
    task: StageTask, count: int, patterns: int, random: np.random.Generator
) -> tuple[Tensor, Arcs, Tensor, Tensor] | None:
    """A stage with heavy tails, whose nodes are placed among compressed samples; see `tails.py`.

    Intervals hold the means of those samples, but not the forwards. So they give a draft, for the general last
    correction. Return the nodes, transitions, added variance and chosen patterns; or None, as `solve_on_a_line` does.
    """
    body, least = task.body.problem, task.min_probability
    bounds = body.lower.item(), body.upper.item()
    draft = solve_on_a_line(
        body.samples, body.forwards, body.weights, bounds, count, least, patterns, lambda: random, heaviest=math.inf
    )
    if draft is None or (exact := task.completed(draft["nodes"], Arcs.of(draft["transitions"]).compact())) is None:
        return None
    nodes, transitions, kept = exact
    return nodes, transitions, draft["added"], draft["chosen"][kept]


def draw_patterns(
    samples: np.ndarray, weights: np.ndarray, transitions: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Per node, `count` numbers among all K L samples, drawn in proportion to the assignments: (n, count).

    A hidden state goes on from these. On a line, a parent's samples go to its nodes in order.
    """
    each = samples.shape[1]
    flows = transitions.T * weights
    nodes, parents = flows.nonzero()
    shares = flows[nodes, parents] / flows.sum(1)[nodes]
    running = shares.cumsum()  # rises by 1 over each node's arcs
    marks = strata(len(flows), count, random) + np.arange(len(flows))[:, None]
    arcs = running.searchsorted(marks)
    nodes, parents = nodes[arcs], parents[arcs]
    from_top = (running[arcs] - marks) / shares[arcs]
    levels = transitions.cumsum(1)[parents, nodes] - from_top * transitions[parents, nodes]
    ranks = (levels * each).astype(np.int64).clip(0, each - 1)
    return parents * each + samples.argsort(1)[parents, ranks]
