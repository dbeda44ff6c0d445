"""From a stage's samples to its problem: as it is, and as the solver is to see it."""

from typing import NamedTuple

from torch import Tensor

from torchlattice.construction.one_stage import StageTask
from torchlattice.construction.sampling import cloud_means
from torchlattice.construction.settings import Settings
from torchlattice.construction.tails import Body, Compression
from torchlattice.construction.variance import model_covariance
from torchlattice.errors import InputError
from torchlattice.quantization.problem import Problem
from torchlattice.tensors.autograd import first_order
from torchlattice.tensors.neighbours.search import roughly_nearest

_DISTORTION_SAMPLES = 4096  # in all, and at least the next number of each parent, tell the distortion well enough
_DISTORTION_SAMPLES_EACH = 32


class Given(NamedTuple):
    """What a stage is made from."""

    stage: int
    samples: Tensor  # (K, L, d)
    forwards: Tensor  # (K, d)
    weights: Tensor  # (K,): the parents' probabilities
    lower: Tensor
    upper: Tensor
    patterns: int  # how many samples to choose for each node, for a hidden state to go on from


class Posed(NamedTuple):
    task: StageTask  # detached, for the solver
    plain: Body  # the stage as it is, with its graph
    body: Body  # and as the solver sees it


def posed(given: Given, settings: Settings) -> Posed:
    plain = body = _body(given, settings)
    matches = settings.construction.matches_variance
    if matches and (compression := Compression.needed(given.samples.detach(), given.weights.detach())) is not None:
        samples, lower, upper = map(compression, (given.samples, given.lower, given.upper))
        means = cloud_means(samples)
        forwards = means.detach().clamp(lower, upper) + first_order(means)
        compressed = given._replace(samples=samples, forwards=forwards, lower=lower, upper=upper)
        body = _body(compressed, settings)._replace(compression=compression)
    least = settings.least_probability(settings.counts[given.stage - 1])
    return Posed(StageTask(plain.problem.detach(), body.detach(), matches, least), plain, body)


def _body(given: Given, settings: Settings) -> Body:
    stage, samples, forwards, weights, lower, upper, _ = given
    variance = model_covariance(samples, forwards, weights)
    if not bool(variance.isfinite().all()):
        raise InputError("The samples are too large to have a variance. Check that the process does not explode.")
    count = settings.counts[stage - 1]
    problem, scale = settings.construction.pose(samples, forwards, weights, variance, lower, upper, count)
    return Body(problem, variance, scale)


def nearest_node_distortion(problem: Problem, nodes: Tensor) -> float:
    """The mean squared distance from the samples to their nearest nodes. Unlike (3), it ignores the forwards."""
    count = max(_DISTORTION_SAMPLES // len(problem.samples), _DISTORTION_SAMPLES_EACH)
    samples = (problem.samples[:, :count] - nodes[0]) @ problem.metric_root
    distances = roughly_nearest(samples.flatten(0, 1), (nodes - nodes[0]) @ problem.metric_root)[0]
    return float(problem.weights @ distances.view(len(samples), -1).mean(1))
