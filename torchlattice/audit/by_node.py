"""A figure for every node of a lattice, in one array, so that a long lattice needs no loop over its stages."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class ByNode:
    values: Tensor  # (nodes, ...): those of stage 0, then those of stage 1, and so on
    stages: Tensor  # (nodes,): the stage of each

    @staticmethod
    def of(parts: list[Tensor]) -> "ByNode":
        """From an array for each stage."""
        values = torch.cat(parts)
        widths = torch.tensor([part.shape[0] for part in parts], device=values.device)
        return ByNode(values, torch.repeat_interleave(widths))

    def holding(self, values: Tensor) -> "ByNode":
        return replace(self, values=values)

    def column(self, variable: int) -> "ByNode":
        return self.holding(self.values[:, variable])

    def by_stage(self, reduction: str) -> Tensor:
        """Each stage's "amax" or "sum". A NaN spreads to its stage's."""
        index = self.stages.view(-1, *[1] * (self.values.ndim - 1)).expand_as(self.values)
        result = self.values.new_zeros(int(self.stages[-1]) + 1, *self.values.shape[1:])
        return result.scatter_reduce(0, index, self.values, reduction, include_self=False)

    def worst(self) -> tuple[float, int, int]:
        """The first of the largest values, with its stage and node. NaN counts as largest."""
        position = int(self.values.argmax())
        stage = int(self.stages[position])
        return float(self.values[position]), stage, position - int((self.stages < stage).sum())
