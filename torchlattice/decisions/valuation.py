"""Valuing contracts on a lattice by backward induction.

From the last stage back, a node's value is the best of its choices: what the choice pays, plus the discounted expected
value of the node's successors. Gradients flow to the lattice, the payoff and the discount.

`payoff(values, t)` takes stage t's nodes (n, d) and returns (n,). `discount` is the factor for one step: a number,
one for each step, or a function like `payoff`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchlattice.decisions.contracts import Contract, Payoff
from torchlattice.decisions.trial import Trial, run_trial
from torchlattice.decisions.volumes import Limits, volume_limits
from torchlattice.errors import InputError
from torchlattice.inputs import as_tensor, whole_number
from torchlattice.lattice.lattice import Lattice

TAKEN_TOLERANCE = 1e-6  # in units of the volume grid; admits the rounding in a total that the caller has summed
TRIAL_PATHS = 100_000  # tell an option's value to about 0.3%


class _Policy(ABC):
    """A result that holds decisions, which can be tried on paths."""

    value: Tensor
    _contract: Contract | None

    def evaluate(self, process: Any = None, paths: Any = TRIAL_PATHS, seed: int = 0) -> Trial:
        """Run the policy on paths, and return what was `promised`, what was `earned`, and its standard `error`.

        Each path takes the decision of its nearest node, and is paid at its own values.

        Args:
            process: the true model, whose fresh paths are drawn; or an array of paths (N, steps + 1, d).
            paths: how many to draw from a process.
            seed: the same seed draws the same paths.
        """
        contract = self._contract
        if contract is None:
            raise InputError("This result lost its payoff in pickling, as a lambda must. Value the contract again.")
        contract.require_unchanged()
        return run_trial(
            contract.lattice, self.value, lambda stages: self._earnings(contract, stages), process, paths, seed
        )

    @abstractmethod
    def _earnings(self, contract: Contract, stages: Iterable[Tensor]) -> Tensor:
        """Each path's discounted earnings, from the paths' values (N, d) stage by stage."""


@dataclass(frozen=True, eq=False)
class BermudanValue(_Policy):
    """What `bermudan` returns: the option's value, and where to exercise it."""

    value: Tensor  # today's
    exercise: list[Tensor] = field(repr=False)  # per stage, (n,) bool: exercise here, if not done before
    node_values: list[Tensor] = field(repr=False)  # per stage, (n,), of an option not yet exercised
    _contract: Contract | None = field(default=None, repr=False)

    def _earnings(self, contract: Contract, stages: Iterable[Tensor]) -> Tensor:
        earned = self.value.new_zeros(())
        for t, values, payoff, discount in contract.along(stages):
            # Whatever its node does, a path neither exercises at a loss nor lets a gain expire.
            exercises = (earned == 0) & (payoff > 0)
            if t < contract.stages[-1]:
                rows = exercises.nonzero()[:, 0]
                exercises[rows] = self.exercise[t][contract.nearest(values[rows], t)]
            earned = torch.where(exercises, discount * payoff, earned)
        return earned


@dataclass(frozen=True, eq=False)
class SwingValue(_Policy):
    """What `swing` returns: the contract's value, and the policy that earns it."""

    value: Tensor  # today's
    _targets: list[Tensor] = field(repr=False)  # per stage, (n, 2): the band of totals that is best to move into
    _limits: Limits = field(repr=False)
    _cost: float = field(default=0.0, repr=False)
    _contract: Contract | None = field(default=None, repr=False)

    def volume(self, t: int, node: Any, taken: Any = 0.0) -> Tensor:
        """The best volume at stage `t` and `node`, given the total `taken` before. Both may be arrays."""
        device = self.value.device
        unit = self._limits.unit
        nodes, taken = torch.broadcast_tensors(as_tensor(node, "node", device), as_tensor(taken, "taken", device))
        if whole_number(t, "t", 0) >= len(self._targets):
            return torch.zeros_like(taken)
        targets = self._targets[t]
        least, most = self._limits.moves[t]
        low, high = self._limits.totals[t]
        if not bool(((nodes >= 0) & (nodes < len(targets)) & (nodes % 1 == 0)).all()):
            raise InputError(f"Stage {t} has nodes 0 to {len(targets) - 1}; got {node!r:.60}.")
        if not bool(((taken / unit >= low - TAKEN_TOLERANCE) & (taken / unit <= high + TAKEN_TOLERANCE)).all()):
            raise InputError(f"Before stage {t}, the limits hold taken between {low * unit:g} and {high * unit:g}.")
        band = targets[nodes.long()].double() * unit
        return (taken.clamp(band[..., 0], band[..., 1]) - taken).clamp(least * unit, most * unit)

    def _earnings(self, contract: Contract, stages: Iterable[Tensor]) -> Tensor:
        earned = self.value.new_zeros(())
        total = torch.zeros_like(earned, dtype=torch.int64)  # in units of the grid, so the limits hold exactly
        for t, values, payoff, discount in contract.along(stages):
            low, high = self._targets[t][contract.nearest(values, t)].unbind(1)
            moves = (total.clamp(low, high) - total).clamp(*self._limits.moves[t])
            taken = moves.double() * self._limits.unit
            earned = earned + discount * (payoff * taken - self._cost * taken.abs())
            total = total + moves
        return earned


def european(lattice: Lattice, payoff: Payoff, *, discount: Any = 1.0, stage: int | None = None) -> Tensor:
    """Return today's value of `payoff` paid at `stage`, by default the last."""
    contract = Contract(lattice, payoff, discount, None if stage is None else [stage])
    values = contract.payoff_over_cells(contract.stages[-1])
    for t in reversed(range(contract.stages[-1])):
        values = contract.roll_back(values, t)
    return values[0]


def bermudan(
    lattice: Lattice, payoff: Payoff, *, discount: Any = 1.0, stages: Iterable[int] | None = None
) -> BermudanValue:
    """Value the right to take `payoff` once, at one of `stages` (by default 1 to the last), or never."""
    contract = Contract(lattice, payoff, discount, stages)
    contract.warn_of_a_jump()
    values = [nodes.new_zeros(len(nodes)) for nodes in lattice.nodes]
    exercise = [torch.zeros_like(stage, dtype=torch.bool) for stage in values]
    allowed = set(contract.stages)
    for t in reversed(range(contract.stages[-1] + 1)):
        if t < contract.stages[-1]:
            values[t] = contract.roll_back(values[t + 1], t)
        if t in allowed:
            now = contract.payoff(t)
            exercise[t] = now > values[t]
            values[t] = torch.where(exercise[t], now, values[t])
    return BermudanValue(values[0][0], exercise, values, contract)


def swing(
    lattice: Lattice,
    payoff: Payoff,
    *,
    volume: Sequence[float] = (0, 1),
    total: Sequence[float | None] | None = None,
    capacity: float | None = None,
    inventory: float | None = None,
    cost: Any = 0.0,
    discount: Any = 1.0,
    stages: Iterable[int] | None = None,
) -> SwingValue:
    """Value the right to take a volume at each of `stages` (by default 1 to the last), earning `payoff` a unit.

    Args:
        payoff: The price less the strike for a swing contract; the price itself for storage.
        volume: The least and the most at one stage. A negative volume buys into storage.
        total: The least and the most over all stages. None leaves a side open.
        capacity, inventory: The size of a store and what it holds today. Volumes come out of it.
        cost: Paid on each unit moved, either way.
    """
    contract = Contract(lattice, payoff, discount, stages)
    contract.warn_of_a_jump()
    limits = volume_limits(contract.stages, volume, total, capacity, inventory)
    device = lattice.nodes[0].device
    fee = as_tensor(cost, "cost", device)
    last = contract.stages[-1]
    if fee.ndim or not 0 <= fee.item() < torch.inf:
        raise InputError(f"cost must be one number, at least 0; got {cost!r}.")
    after = torch.arange(limits.totals[-1][0], limits.totals[-1][1] + 1, device=device)
    values = lattice.nodes[last].new_zeros(len(lattice.nodes[last]), len(after))
    targets = []
    for t in reversed(range(last + 1)):
        values = values if t == last else contract.roll_back(values, t)
        before = torch.arange(limits.totals[t][0], limits.totals[t][1] + 1, device=device)
        gain = contract.payoff(t)[:, None] if limits.moves[t] != (0, 0) else values.new_zeros(len(values), 1)
        # Values are concave in the total, so the best move is towards a band, as far as the limits allow.
        with torch.no_grad():
            amounts = (after - after[0]).double() * limits.unit
            low = (values + (gain - fee) * amounts).argmax(1)
            high = len(after) - 1 - (values + (gain + fee) * amounts).flip(1).argmax(1)
            band = after[torch.stack([low, torch.maximum(low, high)], 1)]
        moves = (before.clamp(band[:, :1], band[:, 1:]) - before).clamp(*limits.moves[t])
        taken = moves.double() * limits.unit
        values = values.gather(1, before + moves - after[0]) + gain * taken - fee * taken.abs()
        targets.append(band)
        after = before
    return SwingValue(values[0, 0], targets[::-1], limits, fee.item(), contract)
