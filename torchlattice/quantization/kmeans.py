"""k-means and its relatives. They ignore the forwards, so the solvers use them only for a first guess at the nodes."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlattice.quantization.coordinates import FramedProblem
from torchlattice.quantization.problem import Problem
from torchlattice.tensors.linalg import TINY, rows_of
from torchlattice.tensors.neighbours.search import roughly_nearest
from torchlattice.tensors.sums import group_sums, running_sum

# A guess needs no more: the solver moves the nodes anyway.
_POINTS_PER_NODE = 300
_LLOYD_ITERATIONS = 30
# Seeds are drawn one by one up to here, and then many at once: one in each of this share of the cells, the costliest.
_GREEDY_SEEDS = 50
_SPLIT_CELLS = 0.4
_EXHAUSTED = 1e-22  # of the first sum of squared distances; what is left under this is rounding
_SAME_POINT = 1e-12  # points that differ by less than this share of their size are one point


def kmeans(problem: Problem, nodes: int, random: np.random.Generator) -> Tensor:
    """At most `nodes` k-means centres of the recentred samples, in the user's units."""
    framed = FramedProblem(problem)
    if framed.frame.rank == 0:
        return problem.forwards[:1]
    points = subsample(framed.samples, problem.weights, _POINTS_PER_NODE * nodes, random)
    return framed.frame.leave(lloyd(points, kmeans_plus_plus(points, nodes, random), _LLOYD_ITERATIONS))


def subsample(samples: Tensor, weights: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """`count` of the samples (..., K, L, r), from each parent in proportion to its weight."""
    parents, each = samples.shape[-3:-1]
    marks = torch.from_numpy((np.arange(count) + random.random()) / count).to(samples.device)
    owners = torch.searchsorted(running_sum(weights), marks.repeat(*weights.shape[:-1], 1)).clamp_max(parents - 1)
    places = torch.from_numpy(random.integers(each, size=count)).to(samples.device)
    return rows_of(samples.flatten(-3, -2), owners * each + places)


def kmeans_plus_plus(points: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """`count` of the points, each drawn in proportion to its squared distance from those before it.

    It returns fewer seeds only when they are all the distinct points. In a batch, seeds repeat instead.
    """
    seeds = _greedy_seeds(points, min(count, _GREEDY_SEEDS), random)
    if seeds.shape[-2] < _GREEDY_SEEDS:
        return seeds
    exhausted = _EXHAUSTED * (points - seeds[..., :1, :]).square().sum()
    while (more := min(count - seeds.shape[-2], int(_SPLIT_CELLS * seeds.shape[-2]))) > 0:
        costs, drawn = _draws_in_cells(points, seeds, random)
        if points.ndim == 2 and (more := min(more, int((costs > exhausted).sum()))) == 0:
            break
        costliest = costs.argsort(descending=True, stable=True)[..., :more]
        seeds = torch.cat([seeds, rows_of(points, drawn.gather(-1, costliest))], -2)
    return seeds


def _draws_in_cells(points: Tensor, seeds: Tensor, random: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Per seed, the sum of its points' squared distances, and the number of a point drawn in proportion to those."""
    distances, cells = roughly_nearest(points, seeds)
    costs = group_sums(distances[..., None], cells, seeds.shape[-2])[..., 0]
    lots = distances / torch.from_numpy(random.exponential(size=points.shape[-2])).to(points.device)
    wins = lots == torch.zeros_like(costs).scatter_reduce(-1, cells, lots, "amax").gather(-1, cells)
    numbers = torch.arange(points.shape[-2], device=points.device) * wins
    return costs, cells.new_zeros(costs.shape).scatter_reduce(-1, cells, numbers, "amax")


def _greedy_seeds(points: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """One seed at a time, each the best of a few draws."""
    marks = torch.from_numpy(random.random((count, 2 + int(math.log(count))))).to(points.device)
    seeds = [points[..., int(random.integers(points.shape[-2])), None, :]]
    lengths = points.square().sum(-1)[..., None, :]
    product = torch.addmm if points.ndim == 2 else torch.baddbmm
    distances = (points - seeds[0]).square().sum(-1)
    left = []  # before each further seed, the sum of the squared distances
    for shares in marks[1:]:
        running = running_sum(distances)
        left.append(running[..., -1])
        drawn = torch.searchsorted(running, shares * running[..., -1:]).clamp_max(points.shape[-2] - 1)
        rivals = rows_of(points, drawn)
        trials = product(lengths, rivals, points.mT, alpha=-2).add_(rows_of(lengths.mT, drawn))
        seeds.append(rows_of(rivals, trials.clamp_(max=distances[..., None, :]).sum(-1).argmin(-1, keepdim=True)))
        distances = torch.minimum(distances, (points - seeds[-1]).square().sum(-1))
    if left and points.ndim == 2:
        seeds = seeds[: 1 + int((torch.stack(left) > _EXHAUSTED * left[0]).sum())]
    return torch.cat(seeds, -2)


def lloyd(points: Tensor, nodes: Tensor, iterations: int) -> Tensor:
    """Lloyd's method: move each node to the mean of the points that are nearest to it."""
    counted = torch.nn.functional.pad(points, (0, 1), value=1.0)
    for _ in range(iterations):
        sums = group_sums(counted, roughly_nearest(points, nodes)[1], nodes.shape[-2])
        nodes = torch.where(sums[..., -1:] > 0, sums[..., :-1] / sums[..., -1:], nodes)
    return nodes


def companded(points: Tensor, count: int) -> Tensor:
    """Nodes on a line, as dense as the cube root of the points' density. That is optimal for many nodes (Panter, Dite).

    Descent alone is slow to find this, since on a line a node can pass its surplus only to its neighbours.
    """
    ordered = points[..., 0].sort().values
    # The density is estimated between knots, which lie closer in rank towards the tails.
    steps = np.linspace(0, 1, min(2 * count + 1, ordered.shape[-1]))
    places = np.unique(((1 - np.cos(math.pi * steps)) / 2 * (ordered.shape[-1] - 1)).round())
    ranks = torch.from_numpy(places).to(points.device)
    knots = ordered[..., ranks.long()]
    shares = knots.diff() ** (2 / 3) * ranks.diff() ** (1 / 3)
    running = running_sum(shares)
    marks = (torch.arange(count, dtype=points.dtype, device=points.device) + 0.5) / count * running[..., -1:]
    piece = torch.searchsorted(running, marks)
    short = (running.gather(-1, piece) - marks) / shares.gather(-1, piece)
    return torch.lerp(knots.gather(-1, piece + 1), knots.gather(-1, piece), short)[..., None]


def first_of_each(points: Tensor) -> tuple[Tensor, Tensor]:
    """An order (..., N) of the points in which equal ones are neighbours, and where in it a new one begins."""
    # Projected on a direction of irrational slopes, distinct points stay distinct, and one sort finds them.
    direction = torch.arange(points.shape[-1], dtype=points.dtype, device=points.device).cos()
    ordered, order = ((points / points.abs().amax(-2, keepdim=True).clamp_min(TINY)) @ direction).sort(stable=True)
    return order, torch.nn.functional.pad(ordered.diff(), (1, 0), value=1.0) > _SAME_POINT
