"""The object `s` that a stage function is handed, which records the states and random values that it asks for."""

import difflib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import CellType, FunctionType
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from torchlattice.decisions.terms import result_of
from torchlattice.errors import InputError
from torchlattice.tensors.inputs import CPU, as_bound, as_tensor, require_finite

ValueFunction = Callable[[Tensor, int], Any]


@dataclass(frozen=True, eq=False)
class State:
    """A level that one stage hands on to the next, such as what a store holds. Only `s.state` makes one.

    A stage that does not mention `after` may choose it freely within its bounds. That suits the last stage. In any
    other, write the constraint that ties it to `before`.

    Attributes:
        before: The level as the stage finds it, which is the previous stage's `after`, or `initial` at stage 0. It is a
            CVXPY variable with the shape of `initial`.
        after: The level as the stage leaves it, a CVXPY variable of the same shape.
    """

    before: cp.Variable
    after: cp.Variable


@dataclass(frozen=True, eq=False)
class StateDeclaration:
    """A state, with what was said of it."""

    state: State
    initial: Tensor
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class RandomValue:
    """A function of the lattice's variables that stands in a stage."""

    label: str
    function: ValueFunction
    sign: int = 0  # the one that the stage needs it to keep, if it is convex only then

    def __call__(self, values: Tensor, t: int, row: str) -> Tensor:
        """Its finite values (N, ...) at the lattice's `values` (N, d). `row` is "node" or "path"."""
        what = f"{self.label} at stage {t}"
        result = as_tensor(result_of(self.function, what, values, t), what, CPU)
        result = result.expand(len(values)) if result.ndim == 0 else result
        if len(result) != len(values) or result.ndim > 3 or not result.numel():
            raise InputError(
                f"{what} returned shape {tuple(result.shape)}; expected ({len(values)},) or ({len(values)}, k), a row "
                "for each row of values. Pick a variable with values[:, 0]."
            )
        require_finite(result, what, [row])
        if self.sign and bool((wrong := self.sign * result < 0).any()):
            raise InputError(
                f"{what} is {result[wrong][0].item():g} on {row} {int(wrong.nonzero()[0, 0])}. It has the other sign "
                "at every node, and the stage is convex only then. Clamp it, or write the stage without that product."
            )
        return result


class Stage:
    """The object `s` that a stage function is handed, from which it gets its states and its random values.

    `optimize` and `load_policy` make one for each stage.

    Attributes:
        t: The number of the stage, from 0 to `lattice.steps`.
        last: Whether this is the final stage.
    """

    def __init__(self, t: int, last: bool, nodes: Tensor, names: list[str], first: "Stage | None") -> None:
        self.t, self.last = t, last
        self._nodes, self._names, self._first = nodes, names, first
        self.states: dict[str, StateDeclaration] = {}
        self.parameters: list[cp.Parameter] = []
        self.random_values: list[RandomValue] = []
        self.at_nodes: list[Tensor] = []  # of each random value
        self.constraints: list[cp.Constraint] = []  # the bounds on states that are not plain numbers

    def state(self, name: str, initial: Any = None, lower: Any = None, upper: Any = None) -> State:
        """Declare a state, which is a level that this stage hands on to the next.

        Every stage declares the same states, once each. Their bounds may differ by stage.

        Args:
            name: The state's name, under which it appears in the policy's results.
            initial: Its level before stage 0 decides, as a number or a vector of shape (k,). This sets the state's
                shape. Stage 0 must give it. A later stage gives the same, or None for that of stage 0.
            lower: The least that `after` may be. It is a number, one for each entry, or an `s.value`. None, or a size
                of 1e20 or more, means no bound.
            upper: The most that `after` may be, given like `lower`.

        Returns:
            A `State`, with the CVXPY variables `before` and `after`.

        Raises:
            InputError: If the name is declared twice in this stage, or was not declared at stage 0; if `initial` is not
                a finite number or vector, or differs from that of stage 0; or if a bound has the wrong shape.
        """
        where = f"State {name!r} at stage {self.t}"
        if not isinstance(name, str) or name in self.states:
            raise InputError(f"{where} needs a name of its own, as text. Declare each state once in a stage.")
        start = self._initial(name, initial, where)
        state = State(*(cp.Variable(tuple(start.shape), name=f"{name}.{side}") for side in ("before", "after")))
        least = self._bound(state, lower, -1, f"{where}: lower")
        self.states[name] = StateDeclaration(state, start, least, self._bound(state, upper, 1, f"{where}: upper"))
        return state

    def value(self, source: str | ValueFunction) -> cp.Parameter:
        """Return a random value of this stage, to use as a cost, a right-hand side or a coefficient.

        CVXPY's DPP rules allow no product of two random values, and no division by one. Compute those in torch, in a
        function that you give as `source`.

        Args:
            source: The name of one of the lattice's variables. Or any torch function `(values, t)` of them, which takes
                `values` of shape (n, d) and returns shape (n,), (n, k) or (n, k, m).

        Returns:
            A CVXPY parameter that stands for the value at whichever node or path is being solved. It is a scalar, or
            has the function's shape without the first axis.

        Raises:
            InputError: If the lattice has no variable of that name; or if the function fails, or returns a wrong shape
                or a number that is not finite.
        """
        if callable(source):
            random = RandomValue(f"The function of s.value number {len(self.parameters) + 1}", _frozen(source))
        elif isinstance(source, str) and source in self._names:
            random = RandomValue(f"s.value({source!r})", partial(_column, self._names.index(source)))
        else:
            close = difflib.get_close_matches(str(source), self._names, 1)
            raise InputError(
                f"Stage {self.t} asks for the unknown variable {source!r:.60}. The lattice has {self._names}. "
                + (f"Did you mean {close[0]!r}?" if close else "Give one of these names, or a function (values, t).")
            )
        self.random_values.append(random)
        self.at_nodes.append(random(self._nodes, self.t, "node"))
        name = source if isinstance(source, str) else f"value{len(self.parameters) + 1}"
        self.parameters.append(cp.Parameter(tuple(self.at_nodes[-1].shape[1:]), name=name))
        return self.parameters[-1]

    def _initial(self, name: str, initial: Any, where: str) -> Tensor:
        known = self._first.states.get(name) if self._first else None
        if self._first and not known:
            raise InputError(f"{where} is not a state of stage 0. Declare the same states at every stage.")
        if known and initial is None:
            return known.initial
        start = as_tensor(initial, f"{where}: initial", CPU)
        require_finite(start, f"{where}: initial")
        if start.ndim > 1 or not start.numel():
            raise InputError(f"{where} must be a number or a vector; its initial has shape {tuple(start.shape)}.")
        if known and (start.shape != known.initial.shape or not torch.equal(start, known.initial)):
            raise InputError(
                f"{where} has initial={start.tolist()}, and at stage 0 {known.initial.tolist()}. A state has one "
                "shape and one value today: give the same at every stage."
            )
        return start

    def _bound(self, state: State, bound: Any, side: int, name: str) -> np.ndarray:
        if isinstance(bound, Tensor) and bound.requires_grad:
            tracked = bound
            bound = self.value(lambda values, t: tracked.expand(len(values), *tracked.shape))
        if isinstance(bound, cp.Expression):
            self.constraints.append(state.after <= bound if side > 0 else state.after >= bound)
            bound = None
        return as_bound(bound, name, state.after.size, side * np.inf, CPU).numpy()


def _column(number: int, values: Tensor, t: int) -> Tensor:
    return values[:, number]


def _frozen(function: Any) -> ValueFunction:
    """The function with its enclosing variables as they are now, so that a lambda in a loop keeps its own index."""
    if not isinstance(function, FunctionType) or not function.__closure__:
        return function
    with suppress(ValueError):  # a variable that is not yet assigned
        cells = tuple(CellType(cell.cell_contents) for cell in function.__closure__)
        frozen = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, cells)
        frozen.__kwdefaults__ = function.__kwdefaults__
        return frozen
    return function
