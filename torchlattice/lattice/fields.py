"""Converting and checking the fields of a lattice.

The `as_` functions turn what a user passes to `Lattice` into its fields, and check only shapes, so that a faulty
lattice can still be made and audited. Code that needs sound numbers calls `stochastic_rows` and `require_finite_nodes`.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.lattice.context import LEVELS, Context
from torchlattice.lattice.transitions import SparseStep, Transitions, as_list, held, stored
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import as_numbers
from torchlattice.tensors.inputs import as_tensor, require_finite

ROW_TOLERANCE = 1e-6  # admits rows that another tool normalised in float32
NEGATIVE_TOLERANCE = 1e-9  # admits what an LP solver calls zero


class FilledForwards(list[Tensor]):
    """Forwards that nobody gave for some variables, where they are the lattice's own means and so test nothing.

    The mark is on the list, so that it follows these forwards through `dataclasses.replace` and leaves with them.
    """

    def __init__(self, forwards: Iterable[Tensor] = (), filled: Iterable[bool] = ()) -> None:
        super().__init__(forwards)
        self.filled = [bool(flag) for flag in filled]  # per variable


def filled_in(forwards: list[Tensor]) -> list[bool]:
    """Per variable, whether its forwards are only the lattice's own means."""
    return forwards.filled if isinstance(forwards, FilledForwards) else [False] * forwards[0].shape[1]


def as_nodes(value: Any) -> list[Tensor]:
    stages = _items(value, "nodes")
    if len(stages) < 2:
        raise InputError(f"nodes must hold an array for each of at least two stages; got {len(stages)}.")
    device = next((stage.device for stage in stages if isinstance(stage, Tensor)), None)
    nodes = [_rows(stage, f"nodes[{t}]", device) for t, stage in enumerate(stages)]
    if len(nodes[0]) != 1:
        raise InputError(
            f"Stage 0 must have one node, today's values, of shape (1, variables); got {tuple(nodes[0].shape)}. "
            "Put a single node in front, or keep one of these."
        )
    for t, stage in enumerate(nodes):
        _require_shape(stage, f"nodes[{t}]", (len(stage), nodes[0].shape[1]), "with the variables of stage 0")
    return nodes


def as_transitions(value: Any, nodes: list[Tensor]) -> list[Tensor]:
    """A step may also be given as `Arcs`. A tensor is kept as it is, since its owner may edit it."""
    matrices = held(value) if isinstance(value, Transitions) else _items(value, "transitions")
    if len(matrices) != len(nodes) - 1:
        raise InputError(
            f"transitions must hold {len(nodes) - 1} matrices for {len(nodes)} stages, the first leading from stage 0 "
            f"to stage 1; got {len(matrices)}. If they come from msppy or SDDP.jl, leave out the leading [[1]]."
        )
    transitions = []
    for t, matrix in enumerate(matrices):
        name = f"transitions[{t}]"
        shape = (len(nodes[t]), len(nodes[t + 1]))
        step = _step(matrix, name, nodes[0].device)
        _require_shape(step, name, shape, f"a row per node of stage {t} and a column per successor")
        transitions.append(step if isinstance(matrix, Tensor | SparseStep) else stored(Arcs.of(step)))
    return as_list(transitions)


def _step(value: Any, name: str, device: torch.device) -> Any:
    if isinstance(value, SparseStep):
        return value.mapped(lambda chances: chances.to(device))
    if isinstance(value, Arcs):
        targets = None if value.targets is None else value.targets.to(device)
        return Arcs(as_tensor(value.chances, name, device), targets, value.count)
    return as_tensor(value, name, device)


def as_forwards(value: Any, nodes: list[Tensor]) -> list[Tensor]:
    steps = _items(value, "forwards", len(nodes) - 1, "step")
    forwards = [_rows(step, f"forwards[{t}]", nodes[0].device) for t, step in enumerate(steps)]
    for t, step in enumerate(forwards):
        _require_shape(step, f"forwards[{t}]", tuple(nodes[t].shape), f"a row per node of stage {t}")
    return FilledForwards(forwards, value.filled) if isinstance(value, FilledForwards) else forwards


def as_scale(value: Any, nodes: list[Tensor]) -> list[Tensor]:
    dim = nodes[0].shape[1]
    covariances = []
    for t, stage in enumerate(_items(value, "scale", len(nodes), "stage")):
        scale = as_tensor(stage, f"scale[{t}]", nodes[0].device)
        covariances.append(torch.diag(scale**2) if scale.shape == (dim,) else scale)
        _require_shape(covariances[t], f"scale[{t}]", (dim, dim), f"or be {dim} divisors")
    return covariances


def as_distortion(value: Any, steps: int) -> list[float]:
    distortion = as_tensor(value, "distortion")
    _require_shape(distortion, "distortion", (steps,), "one number per step")
    return as_numbers(distortion)


def as_names(value: Any, dim: int) -> list[str]:
    if value is None:
        return [f"x{number}" for number in range(dim)]
    names = as_texts(value, "names", dim, "variable")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"names must differ, but {name!r} occurs {count} times. Rename the variables.")
    return names


def as_texts(value: Any, name: str, count: int | None = None, each: str = "") -> list[str]:
    return [str(item) for item in _items([value] if isinstance(value, str) else value, name, count, each)]


def as_dates(value: Any, stages: int) -> list[str]:
    dates = _items(value, "dates", stages, "stage")
    return [day.isoformat().removesuffix("T00:00:00") if isinstance(day, date) else str(day) for day in dates]


def as_config(value: Any) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"config must be a dictionary of settings; got {type(value).__name__}.")
    return dict(value or {})


def as_context(value: Any, stages: int, dim: int) -> Context:
    context = Context() if value is None else value
    if not isinstance(context, Context):
        raise InputError(f"context must be None or another lattice's context; got {type(value).__name__}.")
    shapes = {
        "history": (len(context.history_dates), dim),
        "quantiles": (stages, len(LEVELS), dim),
        "covariances": (stages, dim, dim),
    }
    for name, shape in shapes.items():
        array = getattr(context, name)
        if array is not None and array.shape != shape:
            raise InputError(
                f"context.{name} has shape {array.shape}, where this lattice needs {shape}. "
                "Pass context=None when you change the stages or the variables."
            )
    return context


def stochastic_rows(arcs: Arcs, step: int) -> Arcs:
    """Return a step's transitions without a graph or rounding's negatives, if its rows are probabilities."""
    matrix = arcs.chances.detach()
    sums = matrix.sum(1)
    least = matrix.amin(1)
    faulty = ~((sums - 1).abs() <= ROW_TOLERANCE) | (least < -NEGATIVE_TOLERANCE)
    if bool(faulty.any()):
        node = int(faulty.nonzero()[0])
        raise InputError(
            f"The transitions from stage {step}, node {node} are not probabilities: they sum to {sums[node]:.9g} and "
            f"the least is {least[node]:.3g}. Correct the lattice; `check` lists its faults."
        )
    return arcs.with_chances(matrix.clamp(min=0))


def require_finite_nodes(stages: list[Tensor], names: list[str]) -> None:
    for stage, nodes in enumerate(stages):
        require_finite(nodes, f"nodes[{stage}]", ("node", "variable"), names)


def _items(value: Any, name: str, count: int | None = None, each: str = "") -> list[Any]:
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        raise InputError(f"{name} must be a list; got {type(value).__name__}.")
    items = list(value)
    if count is not None and len(items) != count:
        raise InputError(f"{name} must have one entry per {each}, {count} in all; got {len(items)}.")
    return items


def _rows(value: Any, name: str, device: torch.device | None) -> Tensor:
    """Return a row per node. A flat list is one variable."""
    rows = as_tensor(value, name, device)
    if rows.ndim not in (1, 2) or 0 in rows.shape:
        raise InputError(f"{name} must have shape (nodes, variables), neither empty; got {tuple(rows.shape)}.")
    return rows if rows.ndim == 2 else rows[:, None]


def _require_shape(value: Tensor | Arcs | SparseStep, name: str, shape: tuple[int, ...], meaning: str) -> None:
    if value.shape != shape:
        raise InputError(f"{name} must have shape {shape}, {meaning}; got {tuple(value.shape)}.")
