"""What a construction is, and the settings that all the stages of one build share."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlattice.construction.checkpoint import Checkpoint
from torchlattice.errors import InputError
from torchlattice.quantization.problem import Problem
from torchlattice.quantization.solvers import Solver
from torchlattice.tensors.inputs import random_source

_SOLVING_STREAM = 3  # tells this random stream from the others of the same seed
_MOST_RESERVED = 0.6  # of the probability, for the nodes' least shares; they need the rest in order to differ


@dataclass(frozen=True)
class Construction:
    """What tells one construction from another."""

    name: str
    grow: Callable[..., None]  # adds all the stages of a process, from a `Sampler` to `Stages`
    # From the samples, forwards, parents' probabilities, model's covariance, two bounds and number of nodes:
    # the stage problem, and the covariance that is its scale.
    pose: Callable[[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, int], tuple[Problem, Tensor]]
    matches_variance: bool
    rarest: float  # the default least probability of a node, as a part of an equal share
    floor: float = -math.inf  # a lower bound on every variable


@dataclass(frozen=True)
class BuildSettings:
    counts: list[int]  # the most nodes, for stages 1 and on
    construction: Construction
    solver: Solver
    seed: int
    min_probability: float | None = None
    checkpoint: Checkpoint | None = None
    progress: Callable[[int, int], None] | None = None

    def __post_init__(self) -> None:
        least = self.min_probability
        if least is not None and not (isinstance(least, numbers.Real) and 0 <= least < 1):
            raise InputError(f"min_probability must be a number from 0 to below 1, such as 1e-4; got {least!r}.")
        if self.progress is not None and not callable(self.progress):
            raise InputError(f"progress must be a function of (stage, steps); got {self.progress!r}.")

    def least_probability(self, count: int) -> float:
        return self.construction.rarest / count if self.min_probability is None else float(self.min_probability)

    def affordable(self, stage: int, dim: int) -> int:
        """The most nodes in a stage, given that each must have the least probability."""
        count = self.counts[stage - 1]
        least = self.least_probability(count)
        return max(int(_MOST_RESERVED / least), min(count, dim + 1)) if count * least > _MOST_RESERVED else count

    def random(self, stage: int) -> np.random.Generator:
        return random_source(self.seed, _SOLVING_STREAM, stage)

    def takes_intervals(self, dim: int, device: torch.device) -> bool:
        """Whether stages may be solved by `line/`."""
        return dim == 1 and self.construction.matches_variance and self.solver.runs_compiled(device)

    @cached_property
    def key(self) -> str:
        """What a stage depends on besides its problem. Users' checkpoints are named by this text, so it must stay."""
        shown = repr(self.solver)
        unshown = {name: value for name, value in vars(self.solver).items() if f"{name}=" not in shown}
        return (
            f"Settings(counts={self.counts!r}, construction={self.construction.name!r}, solver={shown}, "
            f"seed={self.seed!r}, min_probability={self.min_probability!r}){unshown or ''}"
        )
