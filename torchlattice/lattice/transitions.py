"""`lattice.transitions`: a list of matrices to its user, and each step's arcs to the package.

A sparse step gets its matrix when a user first asks for it. The user may edit that, so from then on it is the step.
The package therefore never indexes or iterates over the list, and calls `arcs_of` instead.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, SupportsIndex

import torch
from torch import Tensor

from torchlattice.lattice.sparse import LeanArcs, in_best_form, is_large, matrix_of, stand_in_for
from torchlattice.runtime.torch_internals import is_plain, is_wrapped
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import outside_autograd


class SparseStep:
    """What the list holds in place of a matrix. Lattices that would share the matrix share this."""

    def __init__(self, arcs: Arcs, memory: list[Tensor] | None = None) -> None:
        self.arcs = LeanArcs(arcs.chances, arcs.targets, arcs.count, stand_in_for(arcs))
        self._memory = [] if memory is None else memory  # the matrix's values once it is made; detached steps share it
        self._matrix: Tensor | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.arcs.shape

    def current(self) -> "Tensor | SparseStep":
        return self.matrix() if self._memory else self

    def matrix(self) -> Tensor:
        if self._matrix is None:
            with torch.inference_mode(False), torch.enable_grad():  # the first use must not limit later ones
                self._matrix = self._made()
        return self._matrix

    def _made(self) -> Tensor:
        arcs = self.arcs
        if not self._memory:
            if arcs.stand_in is None and _has_derivative(arcs.chances):
                self._memory.append((matrix := matrix_of(arcs)).detach())
                return matrix
            self._memory.append(outside_autograd(matrix_of, Arcs(arcs.chances, arcs.targets, arcs.count)))
        if arcs.stand_in is None:
            return outside_autograd(lambda values: values, self._memory[0])
        arcs.stand_in.data = self._memory[0]
        return arcs.stand_in

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "SparseStep":
        """`function` moves, copies or detaches a tensor."""
        chances, targets = function(self.arcs.chances), self.arcs.targets
        if chances is self.arcs.chances:
            return self
        assert targets is not None
        arcs = Arcs(chances, targets.to(chances.device), self.arcs.count)
        return SparseStep(arcs, self._memory if function is Tensor.detach else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseStep, (self.arcs.detach(),)

    def __repr__(self) -> str:
        return f"<matrix of shape {self.shape}, made when it is first used>"

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """`torch.stack` and its like read a list's items directly."""
        return function(*map(_opened, args), **{name: _opened(value) for name, value in (kwargs or {}).items()})


def _has_derivative(chances: Tensor) -> bool:
    """Under `torch.func` or in forward mode, where there is no stand-in."""
    wrapped = is_wrapped(chances)
    return wrapped or torch.autograd.forward_ad.unpack_dual(chances).tangent is not None


def _opened(value: Any) -> Any:
    return [_shown(item) for item in value] if isinstance(value, list) else _shown(value)


def _shown(item: Any) -> Any:
    return item.matrix() if isinstance(item, SparseStep) else item


def _on_matrices(name: str) -> Any:
    return lambda self, *arguments: getattr(list(self), name)(*map(_opened, arguments))


class Transitions(list[Any]):
    """A list in which every `SparseStep` reads as its matrix. Its slices and copies make no matrix."""

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return as_list(found) if isinstance(index, slice) else _shown(found)

    def __iter__(self) -> Iterator[Any]:
        return map(_shown, super().__iter__())

    def __reversed__(self) -> Iterator[Any]:
        return map(_shown, super().__reversed__())

    def __add__(self, other: Any) -> Any:
        return Transitions(held(self) + held(other)) if isinstance(other, list) else NotImplemented

    def __radd__(self, other: Any) -> Any:
        # `plain += self` comes here too. Python then extends the plain list, or joins it to the items as they are held.
        super().__setitem__(slice(None), list(self))
        return NotImplemented

    def __mul__(self, times: SupportsIndex) -> "Transitions":
        return Transitions(held(self) * times)

    def __rmul__(self, times: SupportsIndex) -> "Transitions":
        return self * times

    def copy(self) -> "Transitions":
        return Transitions(held(self))

    def pop(self, index: SupportsIndex = -1) -> Any:
        return _shown(super().pop(index))

    def remove(self, value: Any) -> None:
        del self[self.index(value)]

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return Transitions, (held(self),)

    def __repr__(self) -> str:
        return repr(held(self))

    __contains__ = _on_matrices("__contains__")
    __eq__ = _on_matrices("__eq__")
    __ne__ = _on_matrices("__ne__")
    count = _on_matrices("count")
    index = _on_matrices("index")


def held(transitions: Iterable[Any]) -> list[Any]:
    """The items as they are stored: a matrix where there is one, and otherwise a `SparseStep`."""
    items = list.__iter__(transitions) if isinstance(transitions, Transitions) else transitions
    return [item.current() if isinstance(item, SparseStep) else item for item in items]


def as_list(items: list[Any]) -> list[Tensor]:
    """Without a sparse step, a plain list will do."""
    return Transitions(items) if any(isinstance(item, SparseStep) for item in items) else items


def stored(arcs: Arcs) -> Tensor | SparseStep:
    """The item for a step that nobody else holds as a matrix."""
    with torch.enable_grad():
        arcs = in_best_form(arcs)
    return arcs.chances if arcs.targets is None else SparseStep(arcs)


def mapped(transitions: list[Tensor], function: Callable[[Tensor], Tensor]) -> list[Tensor]:
    items = held(transitions)
    return as_list([item.mapped(function) if isinstance(item, SparseStep) else function(item) for item in items])


def arcs_of(transitions: list[Tensor]) -> list[Arcs]:
    """Each step as it stands now, with its graph. Listed arcs are sorted by target, with the padding last."""
    return [item.arcs if isinstance(item, SparseStep) else _of_matrix(item) for item in held(transitions)]


def _of_matrix(matrix: Tensor) -> Arcs:
    """A derivative in the matrix has entries where there is no arc, so a matrix that has one is used whole."""
    if not is_large(matrix.shape) or (matrix.requires_grad and torch.is_grad_enabled()) or not is_plain(matrix):
        return Arcs.of(matrix)
    arcs = in_best_form(Arcs.of(matrix))
    return arcs if arcs.targets is None else LeanArcs(arcs.chances, arcs.targets, arcs.count)
