"""What a user hands to pricing and to SDDP alike, checked: a lattice, functions of its values, and a discount."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError, LatticeError
from torchlattice.lattice.fields import require_finite_nodes
from torchlattice.lattice.lattice import Lattice
from torchlattice.tensors.inputs import as_tensor, require_finite

Payoff = Callable[[Tensor, int], Any]
LEAST_DISCOUNT = 0.25  # below this, a constant is surely an interest rate given by mistake
SAME_RESULT = 1e-6  # relative; leaves room for a function that rounds to float32


def require_lattice(lattice: Any, name: str) -> None:
    if not isinstance(lattice, Lattice):
        raise InputError(f"{name} must be a Lattice; got {type(lattice).__name__}.")
    require_finite_nodes(lattice.nodes, lattice.names)


def result_of(function: Payoff, call: str, values: Tensor, t: int) -> Any:
    """What a user's function returns for a copy of `values`. If it fails, the error names the `call`."""
    try:
        return function(values.clone(), t)
    except LatticeError:
        raise
    except Exception as error:
        raise InputError(f"{call} raised {type(error).__name__}: {error}") from error


def per_row(function: Payoff, name: str, values: Tensor, t: int, row: str = "node") -> Tensor:
    """Call a user's function of the `values` (N, d) at stage `t`, and return its N finite numbers."""
    call = f"{name}(values, t) at stage {t}"
    result = as_tensor(result_of(function, call, values, t), f"The result of {call}", values.device)
    if result.shape not in ((), (len(values),), (len(values), 1)):
        remedy = "Pick a variable with values[:, 0]." if row == "node" else "Compute it from values, not node by node."
        raise InputError(
            f"{call} returned shape {tuple(result.shape)}; expected ({len(values)},), one number for each row of "
            f"values. {remedy}"
        )
    result = result.reshape(-1).expand(len(values))
    require_finite(result, f"The result of {call}", [row])
    return result


def positive_factors(factors: Tensor, t: int) -> Tensor:
    if bool((factors <= 0).any()):
        raise InputError(f"discount must be a positive factor, but at stage {t} it is {factors.min().item():g}.")
    return factors


def step_factors(discount: Any, lattice: Lattice) -> Tensor:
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


def node_factors(discount: Any, lattice: Lattice) -> list[Tensor]:
    """The discount factor of each node's step."""
    parents = list(enumerate(lattice.nodes[:-1]))
    if callable(discount):
        return [positive_factors(per_row(discount, "discount", nodes, t), t) for t, nodes in parents]
    factors = torch.unbind(step_factors(discount, lattice))
    return [positive_factors(factors[t], t).expand(len(nodes)) for t, nodes in parents]
