"""The lattice data type."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Lattice:
    """A Markov lattice: stages 0 to `steps`, with one node at stage 0. Tensors are float64 on one device."""

    nodes: list[Tensor]  # per stage, (n_t, d)
    transitions: list[Tensor]  # per step, (n_t, n_t+1)
    forwards: list[Tensor]  # per step, (n_t, d)
    names: list[str]
    rules: list[str]  # per variable, the forward rule's name; "mean" where there is no market rule
    lower: Tensor  # (d,), -inf where absent
    upper: Tensor  # (d,), inf where absent
    scale: list[Tensor] | None = None  # per stage, the covariance (d, d) whose inverse is the metric
    distortion: list[float] | None = None  # per step, the mean squared scaled distance from samples to nodes
    notes: list[str] = field(default_factory=list)  # what the user should know, such as variance not carried
    dates: list[str] | None = None  # per stage, ISO 8601
    config: dict[str, Any] = field(default_factory=dict)  # JSON data: the settings that made it
    seed: int | None = None

    @property
    def steps(self) -> int:
        return len(self.transitions)

    @cached_property
    def probabilities(self) -> list[Tensor]:
        """Per stage, the probability of reaching each node."""
        reached = [self.nodes[0].new_ones(1)]
        for transitions in self.transitions:
            reached.append(reached[-1] @ transitions)
        return reached
