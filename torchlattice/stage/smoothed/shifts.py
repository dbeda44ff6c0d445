"""What the two kernels share: their result, and the rules of their Newton iteration."""

from typing import NamedTuple, Protocol

from torch import Tensor

from torchlattice.stage.plan import Plan

PASSES = 16  # over a parent's samples, at most
GROWTH = 2.5  # of the trust radius, after a good step that it cut short


class Shifted(NamedTuple):
    """Each parent at its best shift."""

    shifts: Tensor  # (K, d)
    value: Tensor  # (K,)
    transitions: Tensor  # (K, n)
    gradient: Tensor  # (K, n, d): half the value's derivative in the nodes
    cost: Tensor  # (K, n): each node's part of the mean squared distance to the samples
    response: Tensor  # (K, d, d): the derivative of the expected successor in the shift


class Kernel(Protocol):
    """Holds centred samples (K, L, d) in the layout that it likes."""

    def solve(
        self,
        targets: Tensor,  # (K, n, d): the nodes, seen from each forward
        tolls: Tensor,  # (n,): added to the cost of going to each node
        shifts: Tensor,
        anchors: Tensor,
        slack: Tensor,  # (K,)
        temperature: float,
        radius: float,  # the first step's greatest length
        tolerance: float,  # on the gain that one more step promises
    ) -> Shifted: ...

    @staticmethod
    def plan(samples: Tensor, seen: Tensor, temperature: float, width: int) -> Plan:
        """Share each sample (K, L, d) among the `width` nearest of its parent's `seen` nodes (K, n, d)."""
