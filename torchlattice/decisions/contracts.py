"""The terms that every valuation shares: a payoff, a discount, and the stages at which the holder may act.

`Contract` checks them once, calls the user's functions, and takes one step of backward induction.
"""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from torchlattice.errors import InputError, LatticeError
from torchlattice.inputs import as_tensor, require_finite, whole_number
from torchlattice.lattice.fields import require_finite_nodes, stochastic_rows
from torchlattice.lattice.lattice import Lattice

Payoff = Callable[[Tensor, int], Any]
LEAST_DISCOUNT = 0.25  # below this, a constant is surely an interest rate given by mistake


class Contract:
    """A payoff and a discount on one lattice. `stages` are those at which the payoff may be taken, in order."""

    def __init__(self, lattice: Lattice, payoff: Payoff, discount: Any, stages: Iterable[int] | None) -> None:
        if not isinstance(lattice, Lattice):
            raise InputError(f"The first argument must be a Lattice; got {type(lattice).__name__}.")
        if not callable(payoff):
            raise InputError(f"payoff must be a function (values, t) -> one number per node; got {payoff!r:.60}.")
        require_finite_nodes(lattice.nodes, lattice.names)
        for step in range(lattice.steps):
            stochastic_rows(lattice.transitions[step], step)
        self._lattice = lattice
        self._payoff = payoff
        self._discount = discount if callable(discount) else _factors(discount, lattice)
        self.stages = _stages(stages, lattice.steps)

    def payoff(self, t: int) -> Tensor:
        return self._at_nodes(self._payoff, "payoff", t)

    def roll_back(self, values: Tensor, t: int) -> Tensor:
        """The discounted expectation at stage `t` of `values`, which have a row for each node of the next stage."""
        factors = self._at_nodes(self._discount, "discount", t) if callable(self._discount) else self._discount[t]
        if bool((factors <= 0).any()):
            raise InputError(f"discount must be a positive factor, but at stage {t} it is {factors.min().item():g}.")
        expected = self._lattice.transitions[t] @ values
        return expected * factors.reshape(-1, *[1] * (values.ndim - 1))

    def _at_nodes(self, function: Payoff, name: str, t: int) -> Tensor:
        nodes = self._lattice.nodes[t]
        call = f"{name}(values, t) at stage {t}"
        try:
            result = function(nodes.clone(), t)
        except LatticeError:
            raise
        except Exception as error:
            raise InputError(f"{call} raised {type(error).__name__}: {error}") from error
        result = as_tensor(result, f"The result of {call}", nodes.device)
        if result.shape not in ((), (len(nodes),), (len(nodes), 1)):
            raise InputError(
                f"{call} returned shape {tuple(result.shape)}; expected ({len(nodes)},), one number for each row of "
                "values. Pick a variable with values[:, 0]."
            )
        result = result.reshape(-1).expand(len(nodes))
        require_finite(result, f"The result of {call}", ["node"])
        return result


def _factors(discount: Any, lattice: Lattice) -> Tensor:
    factors = as_tensor(discount, "discount", lattice.nodes[0].device)
    if factors.shape not in ((), (1,), (lattice.steps,)):
        raise InputError(
            f"discount must be one factor, one for each of the {lattice.steps} steps, or a function (values, t); "
            f"got shape {tuple(factors.shape)}."
        )
    require_finite(factors, "discount", ["step"] * factors.ndim)
    if bool((factors < LEAST_DISCOUNT).all()):
        raise InputError(
            f"discount is the factor for one step, exp(-rate * dt), but {factors.max().item():g} looks like a rate. "
            "If so small a factor is meant, give it as a function (values, t)."
        )
    return factors.expand(lattice.steps)


def _stages(stages: Iterable[int] | None, steps: int) -> list[int]:
    if stages is None:
        return list(range(min(1, steps), steps + 1))
    listed = stages.tolist() if isinstance(stages, Tensor) else stages
    if not isinstance(listed, Iterable):
        raise InputError(f"stages must be a list of stage numbers, such as range(3, {steps + 1}, 3); got {stages!r}.")
    chosen = sorted({whole_number(stage, "A stage", 0) for stage in listed})
    if not chosen or chosen[-1] > steps:
        raise InputError(f"The lattice has stages 0 to {steps}, and at least one must be chosen; got {chosen}.")
    return chosen
