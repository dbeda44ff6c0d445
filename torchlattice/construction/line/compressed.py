"""A stage with heavy tails, whose nodes are placed among compressed samples; see `tails.py`.

Intervals hold the means of those samples, but not the forwards. So they give a draft, for the general last correction.
"""

import math

import numpy as np
from torch import Tensor

from torchlattice.construction.line.stage import solve_on_a_line
from torchlattice.construction.one_stage import StageTask
from torchlattice.tensors.arcs import Arcs


def solve_compressed(
    task: StageTask, count: int, patterns: int, random: np.random.Generator
) -> tuple[Tensor, Arcs, Tensor, Tensor] | None:
    """The nodes, transitions, added variance and chosen patterns; or None, if the general path must solve the stage."""
    body, least = task.body.problem, task.min_probability
    bounds = body.lower.item(), body.upper.item()
    draft = solve_on_a_line(
        body.samples, body.forwards, body.weights, bounds, count, least, patterns, lambda: random, heaviest=math.inf
    )
    if draft is None or (exact := task.completed(draft["nodes"], Arcs.of(draft["transitions"]).compact())) is None:
        return None
    nodes, transitions, kept = exact
    return nodes, transitions, draft["added"], draft["chosen"][kept]
