"""The terms that every valuation shares: a payoff, a discount, and the stages at which the holder may act.

`Contract` checks them once, calls the user's functions, takes one step of backward induction, and follows paths.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, SupportsIndex

import torch
from torch import Tensor

from torchlattice.decisions.slopes import cell_moves, nodes_spread, warn_of_a_jump
from torchlattice.errors import InputError, LatticeError
from torchlattice.lattice.fields import require_finite_nodes, stochastic_rows
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.paths import nearest_nodes
from torchlattice.lattice.transitions import arcs_of
from torchlattice.tensors.inputs import as_tensor, require_finite, whole_number

Payoff = Callable[[Tensor, int], Any]
LEAST_DISCOUNT = 0.25  # below this, a constant is surely an interest rate given by mistake
SAME_RESULT = 1e-6  # relative; leaves room for a function that rounds to float32


class Visit(NamedTuple):
    """N paths at a stage where the holder may act."""

    t: int
    values: Tensor  # (N, d)
    payoff: Tensor  # (N,): at the path's own values
    discount: Tensor  # from this stage to today: one factor, or (N,)


class Contract:
    """A payoff and a discount on one lattice. `stages` are those at which the payoff may be taken, in order."""

    def __init__(self, lattice: Lattice, payoff: Payoff, discount: Any, stages: Iterable[int] | None) -> None:
        if not isinstance(lattice, Lattice):
            raise InputError(f"The first argument must be a Lattice; got {type(lattice).__name__}.")
        if not callable(payoff):
            raise InputError(f"payoff must be a function (values, t) -> one number per node; got {payoff!r:.60}.")
        require_finite_nodes(lattice.nodes, lattice.names)
        self._arcs = arcs_of(lattice.transitions)
        for step, arcs in enumerate(self._arcs):
            stochastic_rows(arcs, step)
        self.lattice = lattice
        self._functions = {"payoff": payoff, "discount": discount}
        self._factors = None if callable(discount) else step_factors(discount, lattice).clone()
        self._at_valuation: dict[tuple[str, int], Tensor] = {}
        self.stages = _stages(stages, lattice.steps)

    def payoff(self, t: int) -> Tensor:
        return self._at_nodes("payoff", t)

    def payoff_over_cells(self, t: int) -> Tensor:
        """The same numbers, with the derivative that suits a payoff which is taken whatever its size."""
        if nodes_spread(self.lattice, t) and (moves := cell_moves(self.lattice, t, self._between_nodes(t))) is not None:
            return self._between_nodes(t)(self.lattice.nodes[t].detach()) + moves
        return self.payoff(t)

    def warn_of_a_jump(self) -> None:
        if nodes_spread(self.lattice, t := self.stages[-1]):
            warn_of_a_jump(self.lattice.nodes[t], self._between_nodes(t))

    def _between_nodes(self, t: int) -> Callable[[Tensor], Tensor]:
        return lambda values: per_row(self._functions["payoff"], "payoff", values, t)

    def roll_back(self, values: Tensor, t: int) -> Tensor:
        """The discounted expectation at stage `t` of `values`, which have a row for each node of the next stage."""
        factors = positive_factors(self._at_nodes("discount", t) if self._factors is None else self._factors[t], t)
        expected = self._arcs[t] @ values
        return expected * factors.reshape(-1, *[1] * (values.ndim - 1))

    def along(self, stages: Iterable[Tensor]) -> Iterator[Visit]:
        """Follow paths, given as their values (N, d) stage by stage, to each stage at which the holder may act."""
        chosen = set(self.stages)
        discount = self.lattice.nodes[0].new_ones(())
        for t, values in zip(range(self.stages[-1] + 1), stages, strict=False):
            if t in chosen:
                yield Visit(t, values, per_row(self._functions["payoff"], "payoff", values, t, "path"), discount)
            if t < self.stages[-1]:
                discount = discount * self._factors_on_paths(values, t)

    def nearest(self, values: Tensor, t: int) -> Tensor:
        """The number of the node nearest to each row."""
        return nearest_nodes(values, self.lattice.nodes[t], self.lattice._metric_root(t))

    @torch.no_grad()
    def require_unchanged(self) -> None:
        """A function may read a variable that has since changed, such as the strike of a loop."""
        for (name, t), before in self._at_valuation.items():
            now = per_row(self._functions[name], name, self.lattice.nodes[t], t)
            if float((now - before).abs().max()) > SAME_RESULT * float(before.abs().max()):
                raise InputError(
                    f"{name}(values, t) at stage {t} no longer gives what it gave when the contract was valued. "
                    "Evaluate straight after valuing, or bind what it reads, as in lambda values, t, strike=strike: ..."
                )

    def _factors_on_paths(self, values: Tensor, t: int) -> Tensor:
        if self._factors is not None:
            return self._factors[t]
        return positive_factors(per_row(self._functions["discount"], "discount", values, t, "path"), t)

    def _at_nodes(self, name: str, t: int) -> Tensor:
        result = per_row(self._functions[name], name, self.lattice.nodes[t], t)
        self._at_valuation[name, t] = result.detach().clone()
        return result

    def __getstate__(self) -> dict[str, Any]:
        """The arcs may have a graph, and a contract that has been valued needs them no more."""
        return vars(self) | {"_arcs": []}

    def __deepcopy__(self, memo: Any) -> "Contract":
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """A result can be pickled whatever its payoff. With a lambda, it comes back with None for its contract."""
        try:
            pickle.dumps(self._functions)
        except (pickle.PicklingError, AttributeError, TypeError):
            return type(None), ()
        return super().__reduce_ex__(protocol)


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
