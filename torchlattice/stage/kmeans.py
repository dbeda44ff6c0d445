"""k-means and its relatives. They ignore the forwards, so the solvers use them only for a first guess at the nodes."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlattice.linalg import nearest
from torchlattice.stage.coordinates import FramedProblem
from torchlattice.stage.problem import Problem

# A guess needs no more: the solver moves the nodes anyway.
_POINTS_PER_NODE = 300
_LLOYD_ITERATIONS = 30
_EXHAUSTED = 1e-22  # of the first sum of squared distances; what is left under this is rounding


def kmeans(problem: Problem, nodes: int, random: np.random.Generator) -> Tensor:
    """At most `nodes` k-means centres of the recentred samples, in the user's units."""
    framed = FramedProblem(problem)
    if framed.frame.rank == 0:
        return problem.forwards[:1]
    points = subsample(framed.samples, problem.weights, _POINTS_PER_NODE * nodes, random)
    return framed.frame.leave(lloyd(points, kmeans_plus_plus(points, nodes, random), _LLOYD_ITERATIONS))


def subsample(samples: Tensor, weights: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """`count` of the samples (K, L, r), from each parent in proportion to its weight."""
    marks = torch.from_numpy((np.arange(count) + random.random()) / count).to(samples.device)
    parents = torch.searchsorted(weights.cumsum(0), marks).clamp_max(len(weights) - 1)
    return samples[parents, torch.from_numpy(random.integers(samples.shape[1], size=count)).to(samples.device)]


def kmeans_plus_plus(points: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """Greedy k-means++: each seed is the best of a few points, drawn in proportion to their squared distance.

    It returns fewer than `count` seeds only when they are all the distinct points.
    """
    marks = torch.from_numpy(random.random((count, 2 + int(math.log(count))))).to(points.device)
    seeds = points[int(random.integers(len(points)))].repeat(count, 1)
    lengths = points.square().sum(1)
    distances = (points - seeds[0]).square().sum(1)
    rounding = _EXHAUSTED * float(distances.sum())
    for number in range(1, count):
        running = distances.cumsum(0)
        if float(running[-1]) <= rounding:
            return seeds[:number]
        drawn = torch.searchsorted(running, marks[number] * running[-1]).clamp_max(len(points) - 1)
        trials = torch.addmm(lengths, points[drawn], points.T, alpha=-2).add_(lengths[drawn, None])
        seeds[number] = points[drawn[trials.clamp_(max=distances).sum(1).argmin()]]
        distances = torch.minimum(distances, (points - seeds[number]).square().sum(1))
    return seeds


def lloyd(points: Tensor, nodes: Tensor, iterations: int) -> Tensor:
    """Lloyd's method: move each node to the mean of the points that are nearest to it."""
    for _ in range(iterations):
        which = nearest(points, nodes)[1]
        members = torch.bincount(which, minlength=len(nodes))[:, None]
        nodes = torch.where(members > 0, torch.zeros_like(nodes).index_add_(0, which, points) / members, nodes)
    return nodes


def companded(points: Tensor, count: int) -> Tensor:
    """Nodes on a line, as dense as the cube root of the points' density. That is optimal for many nodes (Panter, Dite).

    Descent alone is slow to find this, since on a line a node can pass its surplus only to its neighbours.
    """
    ordered = points[:, 0].sort().values
    # The density is estimated between knots, which lie closer in rank towards the tails.
    steps = torch.linspace(0, 1, min(2 * count + 1, len(points)), dtype=points.dtype, device=points.device)
    ranks = ((1 - torch.cos(math.pi * steps)) / 2 * (len(points) - 1)).round().long().unique()
    knots = ordered[ranks]
    shares = knots.diff() ** (2 / 3) * ranks.diff().to(points.dtype) ** (1 / 3)
    running = shares.cumsum(0)
    marks = (torch.arange(count, dtype=points.dtype, device=points.device) + 0.5) / count * running[-1]
    piece = torch.searchsorted(running, marks)
    return torch.lerp(knots[piece + 1], knots[piece], (running[piece] - marks) / shares[piece])[:, None]
