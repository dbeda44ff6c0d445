"""Where the default solver begins: how often, at which nodes, in which frame, and which starts it follows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.quantization.batches import chosen
from torchlattice.quantization.coordinates import FramedProblem
from torchlattice.quantization.feasibility.enclosing import require_enough_nodes
from torchlattice.quantization.kmeans import companded, first_of_each, kmeans_plus_plus, lloyd, subsample
from torchlattice.quantization.solution import SolverHistory
from torchlattice.quantization.solvers.lagrangian.annealing import Annealing
from torchlattice.quantization.solvers.lagrangian.kernels.base import MakeKernel
from torchlattice.quantization.solvers.lagrangian.schedules import AnnealingSchedule, for_quantize, for_quench
from torchlattice.quantization.solvers.lagrangian.search import Search
from torchlattice.tensors.linalg import rows_of, weighted
from torchlattice.tensors.neighbours.search import roughly_nearest

# Effort, in sample-node pairs. A small problem takes little time whatever is done, so it gets more.
_SMALL = 1_000_000  # under this, more steps in each round
_PAIRS_FOR_STARTS = 1_200_000  # as many starts as fit into this,
_MOST_STARTS = 6  # up to here, where further ones seldom win
_PAIRS_FOR_RACING = 480_000  # the same for those that race, which are all that an easy problem gets
_FEW_SAMPLES_PER_NODE = 50  # under this the local optima differ widely, and further starts are quenched

# A start is chosen on a subsample: so many points a node, and some more so that few nodes still meet the tails.
_POINTS_PER_NODE = 40
_EXTRA_POINTS = 500
_DENSITY_POINTS_PER_NODE = 400  # on a line, where the start is nearly the answer
_VALUES_PER_NODE = 4  # with fewer distinct ones, samples are taken for discrete
_LLOYD_ITERATIONS = 2  # enough to tell a good start from a bad one

# A direction of far less variance than the distortion needs huge multipliers. So the search sees it widened to
# this share of the distortion per direction, which is too little to move the other directions' nodes.
_LEAST_VARIANCE = 0.03
_CONSTANT_VARIANCE = 1e-30  # for a direction in which only parents of no weight differ
_LEAST_DISTORTION = 1e-12  # for a start that sits on all its subsample's points


def begin_search(
    framed: FramedProblem,
    count: int,
    start: Tensor | None,
    random: np.random.Generator,
    make_kernel: MakeKernel,
) -> Search:
    """A search from `start`, in the user's units, or from k-means. It has `count` nodes if there is a use for them.

    The problems of a batch must each have a use for all the nodes, and all get the same random draws.
    """
    weights = framed.problem.weights
    if weights.ndim == 1:
        require_enough_nodes(framed.problem, count)
    points = _points_for(count, framed.samples, weights, random)
    if start is not None and start.shape[-2] == count:
        nodes = framed.frame.enter(start)
    else:
        nodes = _first_nodes(framed, points, count, random)
        if start is not None:
            nodes = _extended(framed.frame.enter(start), nodes, count)
    factors = _unit_factors(framed, roughly_nearest(points, nodes)[0].mean(-1))
    frame, rows = framed.frame.rescaled(factors), factors[..., None, :]
    centred = (framed.samples - framed.forwards[..., None, :]).mul_(rows[..., None, :])
    return Search(frame, centred, framed.forwards * rows, weights, nodes * rows, make_kernel)


class Starts(NamedTuple):
    """Each start is a generator of its own, so that a problem gets the same starts in a batch as alone."""

    schedule: AnnealingSchedule
    racing: list[np.random.Generator]  # see `runners`
    spare: list[np.random.Generator]  # for a hard problem


def planned(framed: FramedProblem, count: int, random: np.random.Generator, has_start: bool = False) -> Starts:
    """The starts of `quantize`."""
    pairs = framed.samples.shape[-3:-1].numel() * count
    seeds = random.integers(2**63, size=1 if has_start else min(max(_PAIRS_FOR_STARTS // pairs, 1), _MOST_STARTS))
    generators, racing = [np.random.default_rng(seed) for seed in seeds], max(_PAIRS_FOR_RACING // pairs, 1)
    return Starts(for_quantize(has_start, pairs < _SMALL), generators[:racing], generators[racing:])


def has_use_for(count: int, samples: Tensor, weights: Tensor, random: np.random.Generator) -> Tensor:
    """Per problem, whether a subsample has clearly more distinct points than there are nodes."""
    points = _points_for(count, samples, weights, random)
    return _distinct(points - points[..., :1, :]) > 2 * count


def first_guess(framed: FramedProblem, count: int, random: np.random.Generator) -> Tensor:
    """The nodes that `begin_search` takes without a start, in the user's units."""
    points = _points_for(count, framed.samples, framed.problem.weights, random)
    return framed.frame.leave(_first_nodes(framed, points, count, random))


def _points_for(count: int, samples: Tensor, weights: Tensor, random: np.random.Generator) -> Tensor:
    """The subsample on which a start of `count` nodes is chosen."""
    return subsample(samples, weights, _POINTS_PER_NODE * count + _EXTRA_POINTS, random)


def _first_nodes(framed: FramedProblem, points: Tensor, count: int, random: np.random.Generator) -> Tensor:
    weights, forwards = framed.problem.weights, framed.forwards
    if framed.frame.rank == 1 and bool((_distinct(points) > _VALUES_PER_NODE * count).all()):  # or there is no density
        return companded(subsample(framed.samples, weights, _DENSITY_POINTS_PER_NODE * count, random), count)
    nodes = kmeans_plus_plus(points, count, random)
    if nodes.shape[-2] < count:  # the rest go to rare samples
        return _extended(nodes, kmeans_plus_plus(framed.samples.flatten(0, 1), count, random), count)
    # Where the clouds hardly overlap, as on heavy-tailed data, k-means++ misses some, and no descent brings a node
    # across to them. So a start from the forwards competes with it.
    forwards = forwards if count >= forwards.shape[-2] else kmeans_plus_plus(forwards, count, random)
    one, other = (lloyd(points, seeds, _LLOYD_ITERATIONS) for seeds in (nodes, _extended(forwards, nodes, count)))
    fresh = _points_for(count, framed.samples, weights, random)
    better = roughly_nearest(fresh, other)[0].mean(-1) < roughly_nearest(fresh, one)[0].mean(-1)
    return chosen(better, other, one) if better.ndim else other if bool(better) else one


def _distinct(points: Tensor) -> Tensor:
    return first_of_each(points)[1].sum(-1)


def _extended(nodes: Tensor, spare: Tensor, count: int) -> Tensor:
    """Add the spare nodes that are farthest from these, up to `count` in all."""
    distances = roughly_nearest(spare, nodes)[0]
    useful = distances.shape[-1] if distances.ndim > 1 else int((distances > 0).sum())
    return torch.cat([nodes, rows_of(spare, distances.topk(min(count - nodes.shape[-2], useful)).indices)], -2)


def _unit_factors(framed: FramedProblem, distortion: Tensor) -> Tensor:
    """Per direction, the factor that makes the distortion in it about 1."""
    variances = weighted(framed.problem.weights, framed.samples.square().mean(-2)) + _CONSTANT_VARIANCE
    level = _water_level(variances, distortion).clamp_min(_LEAST_DISTORTION)
    return torch.maximum(_LEAST_VARIANCE / variances, 1 / level).sqrt()


def _water_level(variances: Tensor, distortion: Tensor) -> Tensor:
    """Reverse water-filling: the level (..., 1) at which the variances, cut off there, sum to `distortion`.

    Taking the wrong number of directions to lie under it gives too low a level, so the right one is the highest.
    """
    rising = variances.sort().values
    smaller = rising.new_ones(rising.shape[-1], rising.shape[-1]).triu(1)
    return ((distortion[..., None] - rising @ smaller) / (1 + smaller.sum(1))).amax(-1, keepdim=True)


class Runner(NamedTuple):
    annealing: Annealing
    schedule: AnnealingSchedule  # what it has yet to follow
    samples: Tensor  # the search's, unshuffled


def runners(
    framed: FramedProblem, count: int, guess: Tensor | None, starts: Starts, make: MakeKernel, history: SolverHistory
) -> Iterator[Runner]:
    """The searches that are worth finishing. Finish each before asking for the next.

    The first round decides which local optimum a start ends in, and its value ranks the starts as well as their ends
    do. So several starts race through that round, and only the winner goes on. A hard problem is decided later, and
    gets all its starts. With few samples a node, every second start is also quenched, from random nodes.
    """

    def begun(
        random: np.random.Generator, nodes: Tensor | None = guess, schedule: AnnealingSchedule = starts.schedule
    ) -> Runner:
        search = begin_search(framed, count, nodes, random, make)
        samples = search.shuffle(random)
        return Runner(Annealing(framed.problem, search, random, history=history), schedule, samples)

    first = begun(starts.racing[0])
    rivals = [first.annealing]
    for random in starts.racing[1:]:
        if len(nodes := first_guess(framed, count, random)) == len(first.annealing.search.nodes):
            search = first.annealing.search.moved_to(nodes)  # one frame and one subsample, so that values compare
            rivals.append(Annealing(framed.problem, search, random, history=history))
    opening, rest = first.schedule.split()
    for annealing in rivals:
        annealing.follow(opening)
    winner, *losers = sorted(rivals, key=lambda annealing: float(annealing.search.value))
    yield Runner(winner, rest, first.samples)
    if len(points := framed.samples.flatten(0, 1)) < _FEW_SAMPLES_PER_NODE * count:
        for random in (starts.racing + starts.spare)[1::2]:
            drawn = torch.from_numpy(random.permutation(len(points))[:count]).to(points.device)
            yield begun(random, framed.frame.leave(points[drawn]), for_quench())
    elif winner.search.tightened is not None:
        yield from (Runner(loser, rest, first.samples) for loser in losers)
        yield from map(begun, starts.spare)
