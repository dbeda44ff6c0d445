"""The default construction, "matched", and "means", which is the same without variance matching.

Unlike the paper's, they weight each parent by its probability, measure distance in the stage's own covariance, move
the samples onto the forwards, and step on from the nodes.
"""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlattice.construction.sampling import SampledClouds, Sampler
from torchlattice.construction.settings import Construction
from torchlattice.construction.stages import Stages
from torchlattice.construction.tails import BOUND_ROOM
from torchlattice.processes.protocol import move_mean
from torchlattice.quantization.problem import Problem, inverse_factor
from torchlattice.tensors.linalg import in_blocks

_RAREST = 0.01  # of an equal share: the default least probability. Without one, nodes chase ever rarer tail events
_REGULARISER = 0.05  # added to the correlations; whitening in full would spend as many nodes on noise as on factors
_CONSTANT = 1e-26  # of a variable's squared level; a variance under this is rounding


def _grow(sampler: Sampler, stages: Stages) -> None:
    floor = sampler.process.lower if bool(sampler.process.lower.isfinite().any()) else None
    for t in range(sampler.steps):
        given = t, stages.nodes[-1], stages.probabilities, floor
        again = partial(_clouds_again, copy(sampler), *given)
        samples, _, forwards, targets = _clouds(sampler, *given)
        patterns = sampler.count(t + 1) if sampler.has_hidden_state else 0
        chosen = stages.add(samples, forwards, patterns=patterns, targets=targets, again=again)
        # Only the hidden state goes on from the samples. Their spread about the node would add to the variance.
        sampler.go_on_from(chosen, at_nodes=True)


def _clouds(sampler: Sampler, t: int, parents: Tensor, probabilities: Tensor, floor: Tensor | None) -> SampledClouds:
    clouds = sampler.step(t, parents, probabilities)
    moved = in_blocks(partial(move_mean, lower=floor), clouds.samples, clouds.means[:, None], clouds.forwards[:, None])
    return clouds._replace(samples=moved)


def _clouds_again(before: Sampler, *given: Any) -> SampledClouds:
    return _clouds(before.replica(), *given)


def _pose(
    samples: Tensor, forwards: Tensor, probabilities: Tensor, target: Tensor, lower: Tensor, upper: Tensor, count: int
) -> tuple[Problem, Tensor]:
    scale = _scale(target.detach(), forwards.detach().abs().amax(0))
    if count <= len(scale):  # the nodes cannot span all directions, so let them take the main factors
        scale = torch.diag(scale.diagonal())
    lower, upper = _inner_bounds(samples.detach(), forwards.detach(), lower, upper)
    weights = probabilities / probabilities.sum()
    return Problem(samples, forwards, weights, inverse_factor(scale), lower, upper), scale


def _scale(target: Tensor, level: Tensor) -> Tensor:
    """The covariance whose inverse measures distance.

    So a change of units changes nothing but units. Scaling each variable alone would lose the directions of low
    variance, such as a curve's slope.
    """
    variances = target.diagonal()
    fallback = torch.where(level != 0, level.square(), 1.0)  # for a constant variable
    varies = variances > _CONSTANT * level.square()
    target = target * (varies & varies[:, None])
    return (target + torch.diag(torch.where(varies, _REGULARISER * variances, fallback))) / (1 + _REGULARISER)


def _inner_bounds(samples: Tensor, forwards: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds close to the outermost sample, so that a price that never reaches zero has no node there.

    A parent on the boundary of the next stage's hull loses its variance, and one on a bound would always be there.
    """
    least = torch.minimum(samples.amin((0, 1)), forwards.amin(0)).clamp(lower, upper)
    most = torch.maximum(samples.amax((0, 1)), forwards.amax(0)).clamp(lower, upper)
    return least - BOUND_ROOM * (least - lower), most + BOUND_ROOM * (upper - most)


MATCHED = Construction("matched", _grow, _pose, matches_variance=True, rarest=_RAREST)
MEANS = replace(MATCHED, name="means", matches_variance=False)
