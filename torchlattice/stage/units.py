"""Coordinates in which the metric has a unit diagonal. Each variable is only moved and scaled, so bounds stay boxes."""

from typing import NamedTuple

from torch import Tensor

from torchlattice.stage.problem import Problem


class Units(NamedTuple):
    origin: Tensor  # (d,)
    factor: Tensor  # (d,)
    metric: Tensor  # (d, d), the identity unless the scale was a full matrix

    @staticmethod
    def of(problem: Problem) -> "Units":
        factor = problem.root.detach().norm(dim=1)
        root = problem.root / factor[:, None]
        return Units(problem.forwards.detach().mean(0), factor, root @ root.T)

    def scaled(self, values: Tensor) -> Tensor:
        return (values - self.origin) * self.factor

    def unscaled(self, values: Tensor) -> Tensor:
        return values / self.factor + self.origin
