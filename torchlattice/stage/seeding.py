"""First guesses at the nodes, which ignore the forward constraints."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlattice.stage.frame import Frame
from torchlattice.stage.problem import Problem


def recentred(problem: Problem) -> Tensor:
    """Each parent's samples, moved so that their mean is its forward. That changes the objective by a constant."""
    return problem.samples + (problem.forwards - problem.samples.mean(1))[:, None]


def kmeans(problem: Problem, nodes: int, random: np.random.Generator) -> Tensor:
    """At most `nodes` k-means centres of the recentred samples, in the user's units."""
    samples = recentred(problem)
    frame = Frame.principal(problem, samples.flatten(0, 1))
    if frame.rank == 0:
        return problem.forwards[:1]
    points = draw(frame.enter(samples), problem.weights, 300 * nodes, random)
    return frame.leave(lloyd(points, spread_seeds(points, nodes, random), 30))


def draw(samples: Tensor, weights: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """`count` of the samples (K, L, r), from each parent in proportion to its weight."""
    marks = torch.from_numpy((np.arange(count) + random.random()) / count).to(samples.device)
    parents = torch.searchsorted(weights.cumsum(0), marks).clamp_max(len(weights) - 1)
    return samples[parents, torch.from_numpy(random.integers(samples.shape[1], size=count)).to(samples.device)]


def nearest(points: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Per point, the squared distance to the nearest node and that node's number."""
    lengths, rows = nodes.square().sum(1), max(2**18 // len(nodes), 1) if points.is_cpu else 2**26 // len(nodes)
    which = torch.cat([torch.addmm(lengths, part, nodes.T, alpha=-2).min(1).indices for part in points.split(rows)])
    return (points - nodes[which]).square().sum(1), which


def spread_seeds(points: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """Greedy k-means++. It returns fewer than `count` seeds only when they are all the distinct points."""
    marks = torch.from_numpy(random.random((count, 2 + int(math.log(count))))).to(points.device)
    seeds = points[int(random.integers(len(points)))].repeat(count, 1)
    lengths, distances = points.square().sum(1), (points - seeds[0]).square().sum(1)
    rounding = 1e-22 * float(distances.sum())
    for number in range(1, count):
        running = distances.cumsum(0)
        if float(running[-1]) <= rounding:
            return seeds[:number]
        drawn = torch.searchsorted(running, marks[number] * running[-1]).clamp_max(len(points) - 1)
        trials = torch.addmm(lengths, points[drawn], points.T, alpha=-2).add_(lengths[drawn, None])
        seeds[number] = points[drawn[trials.clamp_(max=distances).sum(1).argmin()]]
        distances = torch.minimum(distances, (points - seeds[number]).square().sum(1))
    return seeds


def companded(points: Tensor, count: int) -> Tensor:
    """Nodes on a line, as dense as the cube root of the points' density. That is optimal for many nodes (Panter, Dite).

    Descent alone is slow to find this, since on a line a node can pass its surplus only to its neighbours.
    """
    ordered = points[:, 0].sort().values
    steps = torch.linspace(0, 1, min(2 * count + 1, len(points)), dtype=points.dtype, device=points.device)
    ranks = ((1 - torch.cos(math.pi * steps)) / 2 * (len(points) - 1)).round().long().unique()
    knots = ordered[ranks]
    shares = knots.diff() ** (2 / 3) * ranks.diff().to(points.dtype) ** (1 / 3)
    running = shares.cumsum(0)
    marks = (torch.arange(count, dtype=points.dtype, device=points.device) + 0.5) / count * running[-1]
    piece = torch.searchsorted(running, marks)
    return torch.lerp(knots[piece + 1], knots[piece], (running[piece] - marks) / shares[piece])[:, None]


def lloyd(points: Tensor, nodes: Tensor, rounds: int) -> Tensor:
    for _ in range(rounds):
        which = nearest(points, nodes)[1]
        members = torch.bincount(which, minlength=len(nodes))[:, None]
        nodes = torch.where(members > 0, torch.zeros_like(nodes).index_add_(0, which, points) / members, nodes)
    return nodes


def water_level(variances: Tensor, distortion: float) -> float:
    """The distortion per resolved direction: the level at which the variances, cut off there, sum to `distortion`."""
    remaining = sorted(variances.tolist())
    while len(remaining) > 1 and remaining[0] < distortion / len(remaining):
        distortion -= remaining.pop(0)
    return distortion / len(remaining)
