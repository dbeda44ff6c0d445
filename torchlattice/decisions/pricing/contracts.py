"""The terms that every valuation shares: a payoff, a discount, and the stages at which the holder may act.

`Contract` checks them once, calls the user's functions, takes one step of backward induction, and follows paths.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, SupportsIndex

import torch
from torch import Tensor

from torchlattice.decisions.pricing.slopes import cell_moves, nodes_spread, warn_of_a_jump
from torchlattice.decisions.terms import SAME_RESULT, Payoff, per_row, positive_factors, require_lattice, step_factors
from torchlattice.errors import InputError
from torchlattice.lattice.fields import stochastic_rows
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.paths import nearest_nodes
from torchlattice.lattice.transitions import arcs_of
from torchlattice.tensors.inputs import whole_number


class ExerciseStage(NamedTuple):
    """N paths at a stage where the holder may act."""

    t: int
    values: Tensor  # (N, d)
    payoff: Tensor  # (N,): at the path's own values
    discount: Tensor  # from this stage to today: one factor, or (N,)


class Contract:
    """A payoff and a discount on one lattice. `stages` are those at which the payoff may be taken, in order."""

    def __init__(self, lattice: Lattice, payoff: Payoff, discount: Any, stages: Iterable[int] | None) -> None:
        require_lattice(lattice, "The first argument")
        if not callable(payoff):
            raise InputError(f"payoff must be a function (values, t) -> one number per node; got {payoff!r:.60}.")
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

    def along(self, stages: Iterable[Tensor]) -> Iterator[ExerciseStage]:
        """Follow paths, given as their values (N, d) stage by stage, to each stage at which the holder may act."""
        chosen = set(self.stages)
        discount = self.lattice.nodes[0].new_ones(())
        for t, values in zip(range(self.stages[-1] + 1), stages, strict=False):
            if t in chosen:
                yield ExerciseStage(
                    t, values, per_row(self._functions["payoff"], "payoff", values, t, "path"), discount
                )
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
