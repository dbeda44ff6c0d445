"""The construction "paper": section 2.3 of Golembiovsky, Denisov and Antonov, with its steps A-J.

The letters in the comments are those steps. It is here for comparison: it steps on from the samples, so their spread
about each node adds to the variance at every stage.
"""

import torch
from torch import Tensor

from torchlattice.construction.sampling import Sampler
from torchlattice.construction.settings import Construction
from torchlattice.construction.stages import Stages
from torchlattice.quantization.problem import Problem, make_problem


def _grow(sampler: Sampler, stages: Stages) -> None:
    # A, B: the root holds today's values, and `sampler` starts with today's pattern alone.
    for t in range(sampler.steps):  # C, I
        # D, E, F: for each parent, step each of its L patterns once.
        samples, _, forwards, targets = sampler.step(t, stages.nodes[-1], stages.probabilities)
        # G, H: solve (3)-(7) for the nodes, and take the transitions from (2).
        # J, and the choice in E: for each new node, draw patterns in proportion to their assignments to it.
        chosen = stages.add(samples, forwards, patterns=sampler.count(t + 1), targets=targets)
        sampler.go_on_from(chosen)


def _pose(
    samples: Tensor, forwards: Tensor, probabilities: Tensor, target: Tensor, lower: Tensor, upper: Tensor, count: int
) -> tuple[Problem, Tensor]:
    """The problem (3)-(7) as it stands: equal weights, and distance in the variables' own units."""
    scale = torch.diag(torch.ones_like(lower))
    return make_problem(samples, forwards, None, scale, lower, upper), scale


PAPER = Construction("paper", _grow, _pose, matches_variance=False, rarest=0.0, floor=0.0)  # (4) keeps nodes >= 0
