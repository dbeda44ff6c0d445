"""What `quantize` and `build` ask of a solver."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from torchlattice.stage.problem import Problem
from torchlattice.stage.solution import Solution


class Solver(ABC):
    """A frozen dataclass of settings, with one method."""

    @abstractmethod
    def _solve(
        self, problem: Problem, nodes: int, start: Solution | Tensor | None, random: np.random.Generator
    ) -> Solution:
        """Solve with at most `nodes` nodes. `problem` carries no gradients; `start` need not be feasible."""
