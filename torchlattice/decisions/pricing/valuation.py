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

from torchlattice.decisions.pricing.contracts import Contract
from torchlattice.decisions.pricing.volumes import VolumeLimits, volume_limits
from torchlattice.decisions.terms import Payoff
from torchlattice.decisions.trial import Trial, run_trial
from torchlattice.errors import InputError
from torchlattice.lattice.lattice import Lattice
from torchlattice.tensors.inputs import as_tensor, whole_number

TAKEN_TOLERANCE = 1e-6  # in units of the volume grid; admits the rounding in a total that the caller has summed
TRIAL_PATHS = 100_000  # tell an option's value to about 0.3%


class _ContractValue(ABC):
    """A result that holds decisions, which can be tried on paths."""

    value: Tensor
    _contract: Contract | None

    def evaluate(self, process: Any = None, paths: Any = TRIAL_PATHS, seed: int = 0) -> Trial:
        """Try the decisions on paths that the lattice has not seen, to learn what they really earn.

        A path takes the decision of its nearest node, and is paid at its own values. An option is never exercised at a
        loss, and at its last date it takes any gain. No policy earns more than the contract's true value, so on the
        true model's paths the result is a lower bound on that, up to sampling error.

        Args:
            process: The true model, from which fresh paths are drawn and moved onto its forwards, as the lattice was.
                Or an array of paths, such as history, of shape (N, steps + 1, d), that begins with stage 0. With one
                variable it needs no last axis. It may be None only if `paths` is such an array.
            paths: How many paths to draw from a process; at least 2, and by default 100,000. It is ignored if `process`
                is an array.
            seed: The seed of the draws. The same seed draws the same paths.

        Returns:
            A `Trial`, with what the lattice `promised`, what the paths `earned`, and its standard `error`.

        Raises:
            InputError: If the process or the paths do not fit the lattice; if the payoff or the discount no longer
                gives what it gave at the valuation, because it reads a variable that has changed; or if this result was
                pickled without its payoff, as happens to a lambda.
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
class BermudanValue(_ContractValue):
    """The value of an option with early exercise, and where to exercise it. Only `bermudan` makes one.

    Attributes:
        value: Today's value, as a scalar tensor in the payoff's units. Gradients flow from it to the lattice, the
            discount and whatever the payoff uses.
        exercise: A list with a boolean tensor for each stage, shape (n,). `exercise[t]` says for each node whether to
            exercise there, if that was not done before. For a path from elsewhere, find its nodes with
            `lattice.locate`.
        node_values: A list with a tensor for each stage, shape (n,). `node_values[t]` is the value at each node of an
            option that is not yet exercised, in the money of stage `t`.
    """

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
class SwingValue(_ContractValue):
    """The value of a swing contract or a store, and the volumes that earn it. Only `swing` makes one.

    Attributes:
        value: Today's value, as a scalar tensor in the payoff's units. Gradients flow from it to the lattice, the
            discount and whatever the payoff uses.
    """

    value: Tensor  # today's
    _targets: list[Tensor] = field(repr=False)  # per stage, (n, 2): the band of totals that is best to move into
    _limits: VolumeLimits = field(repr=False)
    _cost: float = field(default=0.0, repr=False)
    _contract: Contract | None = field(default=None, repr=False)

    def volume(self, t: int, node: Any, taken: Any = 0.0) -> Tensor:
        """Return the best volume to take at a node, given the total that was taken before.

        Args:
            t: The number of the stage.
            node: The number of a node of that stage, from 0, or an array of them. For a path from elsewhere, find its
                nodes with `lattice.locate`.
            taken: The sum of the volumes before stage `t`, or an array of them. For a store, that is today's inventory
                less what it now holds.

        Returns:
            A tensor of volumes, with the shape that `node` and `taken` broadcast to. A negative volume buys. It is 0 at
            a stage where the holder may not act.

        Raises:
            InputError: If the stage has no such node, or if no schedule within the limits has taken that total.
        """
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
    """Value a payoff that is paid at one stage, such as a European option's.

    Args:
        lattice: The lattice to value it on.
        payoff: A function `(values, t)` that takes the nodes of stage `t`, shape (n, d), and returns what is paid at
            each, shape (n,).
        discount: The discount factor for one step, such as `math.exp(-rate * dt)`, and not a rate. Give a number; one
            for each step, shape (steps,); or a function `(values, t)` that returns each node's factor from stage `t` to
            the next, shape (n,), as `lattice.discount` does. The default of 1 discounts nothing.
        stage: The number of the stage at which it is paid. None means the last.

    Returns:
        Today's value, as a scalar tensor in the payoff's units. Gradients flow from it to the lattice, the discount and
        whatever the payoff uses.

    Raises:
        InputError: If `payoff` or `discount` fails, or gives a wrong shape or a number that is not finite; if a
            discount factor is not positive, or is given as a number below 0.25, which looks like a rate; or if the
            lattice has no such stage.

    Example:
        >>> import math
        >>> import torchlattice as tl
        >>> share = tl.GeometricBrownian(100.0, volatility=0.2, rate=0.05, dt=0.5)
        >>> lattice = tl.build(share, steps=2, nodes=50)
        >>> call = tl.european(lattice, lambda values, t: (values[:, 0] - 105).relu(), discount=math.exp(-0.05 * 0.5))
        >>> round(call.item(), 1)  # Black and Scholes give 8.02
        8.0
    """
    contract = Contract(lattice, payoff, discount, None if stage is None else [stage])
    values = contract.payoff_over_cells(contract.stages[-1])
    for t in reversed(range(contract.stages[-1])):
        values = contract.roll_back(values, t)
    return values[0]


def bermudan(
    lattice: Lattice, payoff: Payoff, *, discount: Any = 1.0, stages: Iterable[int] | None = None
) -> BermudanValue:
    """Value the right to take a payoff once, at a stage of the holder's choice, or never.

    Args:
        lattice: The lattice to value it on.
        payoff: A function `(values, t)` that takes the nodes of stage `t`, shape (n, d), and returns what exercise pays
            at each, shape (n,).
        discount: The discount factor for one step, such as `math.exp(-rate * dt)`, and not a rate. Give a number; one
            for each step, shape (steps,); or a function `(values, t)` that returns each node's factor from stage `t` to
            the next, shape (n,), as `lattice.discount` does. The default of 1 discounts nothing.
        stages: The numbers of the stages at which the holder may exercise. None means 1 to the last; list 0 to include
            today.

    Returns:
        A `BermudanValue`, with today's `value`, where to `exercise`, and the `node_values`. Its `evaluate` tries the
        decisions on fresh paths.

    Raises:
        InputError: If `payoff` or `discount` fails, or gives a wrong shape or a number that is not finite; if a
            discount factor is not positive, or is given as a number below 0.25, which looks like a rate; or if `stages`
            is empty or goes beyond the lattice.

    Warns:
        UserWarning: If the lattice has several variables and carries gradients, and the payoff jumps or is not computed
            in torch. Derivatives in a volatility then miss the jump.

    Example:
        >>> import math
        >>> import torchlattice as tl
        >>> share = tl.GeometricBrownian(36.0, volatility=0.2, rate=0.06, dt=0.25)
        >>> lattice = tl.build(share, steps=4, nodes=30)
        >>> put = tl.bermudan(lattice, lambda values, t: (41 - values[:, 0]).relu(), discount=math.exp(-0.06 * 0.25))
        >>> round(put.value.item(), 1)
        5.1
    """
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
    """Value a swing contract or a store, whose holder chooses a volume at each stage within limits.

    The holder earns `payoff` on each unit taken, and a negative volume buys. The result is exact for the lattice:
    volumes lie on the grid of the limits' greatest common divisor, where an optimum always is. The limits are plain
    numbers in one unit of volume, and are the same at every stage. Rates that depend on the inventory, and penalties in
    place of limits, need `optimize`.

    Args:
        lattice: The lattice to value it on.
        payoff: A function `(values, t)` that takes the nodes of stage `t`, shape (n, d), and returns what one unit
            earns at each, shape (n,). For a swing contract that is the price less the strike, and for a store the price
            itself.
        volume: The least and the most that may be taken at one stage. For a store, `(-30, 50)` injects up to 30 or
            withdraws up to 50.
        total: The least and the most that the volumes of all stages may add up to. None on one side leaves that side
            open, and None for the pair sets no limit. `(0, 0)` makes a store end as it began.
        capacity: The most that a store holds. None means no limit, or no store if `inventory` is None too.
        inventory: What the store holds today. Volumes come out of it, and it never falls below 0. None means empty if
            there is a `capacity`.
        cost: What is paid on each unit moved, either way, in the payoff's units. It is one number, at least 0.
        discount: The discount factor for one step, such as `math.exp(-rate * dt)`, and not a rate. Give a number; one
            for each step, shape (steps,); or a function `(values, t)` that returns each node's factor from stage `t` to
            the next, shape (n,), as `lattice.discount` does. The default of 1 discounts nothing.
        stages: The numbers of the stages at which the holder may take a volume. None means 1 to the last; list 0 to
            include today.

    Returns:
        A `SwingValue`, with today's `value` and the best `volume` at each node. Its `evaluate` tries the decisions on
        fresh paths.

    Raises:
        InputError: If no schedule keeps the limits, or their grid has more than 100,000 levels; if `inventory` is not
            between 0 and `capacity`; or for a `payoff`, `discount` or `stages` that `bermudan` would refuse.

    Warns:
        UserWarning: If the lattice has several variables and carries gradients, and the payoff jumps or is not computed
            in torch. Derivatives in a volatility then miss the jump.

    Example:
        >>> import torchlattice as tl
        >>> gas = tl.MeanReverting(30.0, 0.8, 4.0, dt=1 / 12, curve=[28, 31, 36], positive=True)
        >>> lattice = tl.build(gas, steps=3, nodes=10)
        >>> contract = tl.swing(lattice, lambda values, t: values[:, 0] - 30, volume=(0, 10), total=(10, 20))
        >>> contract.volume(3, node=0, taken=20).item()  # the total is used up
        0.0
        >>> contract.value.item() > 70  # what the curve alone would earn
        True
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
