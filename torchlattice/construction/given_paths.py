"""From the array that `from_paths` is given to paths (N, steps + 1, d) that begin today, or to what is wrong with it.

Axes are never swapped for the user, since a wrong guess would give a sound lattice of something else.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.construction import axes
from torchlattice.errors import InputError
from torchlattice.processes.protocol import variable_names
from torchlattice.tensors.autograd import as_numbers
from torchlattice.tensors.inputs import as_tensor, require_finite

_SAME_START = 1e-6  # starts that differ by less than this share are one start, rounded to float32
_ROLES = ("paths", "steps", "variables")
_BY_HAND = "put today in front of each path yourself, and leave today= out"

# How `today` sits beside the paths' first step.
_JUDGED = (1024, 256)  # paths and steps that are enough to tell the size of a step
_BY_CHANCE = 0.01  # if all paths stay put for a step more often than this, their doing so says nothing
_BY_CHANCE_IF_STICKY = 1e-9  # for values that do rest at other steps, such as rain or a policy rate
_LARGE_STEP = 0.9  # the quantile of the moves that counts as a large one
_FAR = 4.0  # large steps between today and the nearest of many paths
_FAR_ALONE = 1e4  # times as many for a single path, whose first step may be the outlier of a heavy tail
_FAR_SHARE = 0.25  # of the level; less may be the gap between a spot price and a steady forward
_FEWEST_CONSTANT = 8  # fewer paths may all jump once and then rest


class GivenPaths(NamedTuple):
    paths: Tensor  # (N, steps + 1, d), with today first
    names: list[str]
    doubts: list[str]  # each with its remedy


def given_paths(given: Any, today: Any, names: Any, device: torch.device | None) -> GivenPaths:
    array = as_tensor(given, "paths", device)
    _require_shape(array, ahead=today is not None)
    if today is None:
        return _whole(_GivenArray(given, array, batched=array.ndim == 4), names)
    values, names = _read_today(today, names, array.device)
    # One variable needs no axis, so three axes may be a batch, paths and steps.
    batched = array.ndim == 4 or (array.ndim == 3 and len(values) == 1 and len(array) == 1 and min(array.shape[1:]) > 1)
    rounding = max(_rounding(given), _rounding(today))
    return _from_today(_GivenArray(given, array, batched), values, names, rounding)


class _GivenArray:
    """The user's array on three axes, and the words for changing it in the user's own terms."""

    def __init__(self, given: Any, array: Tensor, batched: bool) -> None:
        self.shape = tuple(array.shape)
        self._code = "paths" if hasattr(given, "shape") else "numpy.array(paths)"
        self._code += "[0]" * batched
        self._method = "permute" if isinstance(given, Tensor) else "transpose"
        array = array[0] if batched else array
        self.axes = array.ndim
        self.values = array if array.ndim == 3 else array[..., None]

    def remedy(self, order: axes.Order) -> str:
        if order == axes.BATCH_OF_ONE and len(self.shape) == 3 and self.shape[0] == 1:
            return f"Its shape {self.shape} looks like (batch, paths, steps). Give {self._code}[0]."
        roles = [_ROLES[order.index(axis)] for axis in range(self.axes)]
        roles = ["batch"] * (len(self.shape) - self.axes) + roles
        change = ".T" if self.axes == 2 else f".{self._method}{order}"
        return f"Its shape {self.shape} looks like ({', '.join(roles)}). Transpose it: give {self._code}{change}."


def _require_shape(array: Tensor, ahead: bool) -> None:
    shape = tuple(array.shape)
    if array.ndim == 4 and len(array) > 1:
        raise InputError(
            f"paths has shape {shape}, which is a batch of {len(array)} forecasts, and a lattice is made from one. "
            "Call from_paths for each, as in paths[0]."
        )
    steps = "steps" if ahead else "steps + 1"
    if array.ndim not in (2, 3, 4) or 0 in shape or (not ahead and shape[1 + (array.ndim == 4)] < 2):
        raise InputError(
            f"paths must have shape (paths, {steps}, variables), or (paths, {steps}) for one variable, with at "
            f"least one step; got {shape}." + ("" if ahead else " If they begin one step ahead, give today=.")
        )


def _whole(array: _GivenArray, names: Any) -> GivenPaths:
    """Paths that should begin with today. Whatever can be built from them is."""
    paths, seen = array.values, array.values.detach()
    apart = not axes.starts_together(seen, _SAME_START)
    order = axes.suspected_order(seen, apart) if bool(seen.isfinite().all()) else None
    try:
        names = variable_names(names, paths.shape[2])
    except InputError as error:
        if order is None:
            raise
        raise InputError(f"{error} The axes of paths may be swapped. {array.remedy(order)}") from None
    require_finite(paths, "paths", ("path", "stage", "variable"), names)
    doubts = []
    if apart:
        doubts.append(
            "The paths start at different values. The root is their mean, and stage 1 keeps their spread. "
            "If they begin one step ahead, give today= (paths.today in the command)."
        )
    if order is not None:
        doubts.append(
            f"The paths' array is read as (paths, steps + 1, variables), but may be swapped. {array.remedy(order)}"
        )
    return GivenPaths(paths, names, doubts)


def _from_today(array: _GivenArray, today: Tensor, names: list[str], rounding: float) -> GivenPaths:
    future, seen, start = array.values, array.values.detach(), today.detach()
    if future.shape[2] != len(today):
        require_finite(future, "paths")
        raise InputError(_mismatch(array, start))
    require_finite(future, "paths", ("path", "column", "variable"), names)
    doubts = []
    if _holds_today(seen, start, rounding):
        doubts.append(
            "The paths already begin with today's values, so these are not added again. Leave today= out. "
            f"If nothing moves in the first step, {_BY_HAND}."
        )
        future, seen = future[:, 1:], seen[:, 1:]
    elif (order := axes.better_order(seen, start)) is not None:
        raise InputError(
            f"paths must be (paths, steps, variables). {array.remedy(order)} If the order is right, {_BY_HAND}."
        )
    elif axes.is_one_step_of_many(seen):
        doubts.append(
            f"The paths' array is read as one path, but its {seen.shape[1]} steps do not follow from one another. "
            + array.remedy((1, 0, 2))
        )
    if far := _far_variables(seen, start):
        middle = seen[:, 0].median(0).values
        gaps = "; ".join(f"{names[at]!r} is {start[at]:.6g} today and then about {middle[at]:.6g}" for at in far)
        doubts.append(
            f"The paths begin far from today: {gaps}. Check that both have the same units and order of variables, "
            f"and that the paths are not returns, logarithms or scaled. If the jump is meant, {_BY_HAND}."
        )
    return GivenPaths(torch.cat([today.expand(len(future), 1, -1), future], 1), names, doubts)


def _mismatch(array: _GivenArray, today: Tensor) -> str:
    """What to do about an array whose last axis is not as long as today."""
    seen, dim = array.values.detach(), len(today)
    has = f"today has {dim} value{'s' * (dim > 1)}"
    if array.axes == 2:
        remedy = "Give today as one number: the last of the history."
        if seen.shape[1] == dim:
            remedy += f" If the paths are one step of {dim} variables, give them an axis for it, as in paths[:, None]."
        return f"paths of shape {array.shape} hold one variable, but {has}. {remedy}"
    cause = f"paths must be (paths, steps, variables), but {has} and the last axis has length {seen.shape[2]}."
    batch = "If the first axis is a batch of separate series, call from_paths for each, as in paths[0]."
    if not (choices := axes.orders(seen.shape, dim)):
        remedy = f"{cause} Give today one value for each variable, even if they are equal."
        return f"{remedy} {batch}" if len(array.shape) == 3 and len(seen) > 1 else remedy
    order = axes.likeliest(seen, choices, today)
    remedy = f"{cause} {array.remedy(order)}"
    if order[2] == 0 and dim > 1 and len(array.shape) == 3:
        return f"{remedy} {batch}"
    return f"{remedy} If the order is right, give today one value for each variable."


def _rounding(value: Any) -> float:
    """The share by which a number may have changed when it was stored as `value` is."""
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
        return max(torch.finfo(dtype).eps, _SAME_START)
    if isinstance(dtype, np.dtype) and dtype.kind == "f":
        return max(float(np.finfo(dtype).eps), _SAME_START)
    return _SAME_START


def _read_today(today: Any, names: Any, device: torch.device) -> tuple[Tensor, list[str]]:
    """Return today's values (d,) and the variables' names. Labels pick the values by `names`, or become the names."""
    if hasattr(today, "columns") and hasattr(today, "iloc") and len(today) == 1:
        today = today.iloc[0]
    labels = list(today.keys()) if hasattr(today, "keys") and not hasattr(today, "columns") else []
    # A Series may also be indexed by position or by date, which names nothing.
    if isinstance(today, Mapping) or (labels and all(isinstance(label, str) for label in labels)):
        by_name = {str(label): value for label, value in today.items()}
        if len(by_name) < len(labels):
            raise InputError(f"today repeats a name: {labels!r:.200}. Give each variable once.")
        names = list(by_name) if names is None else [names] if isinstance(names, str) else list(map(str, names))
        if missing := [name for name in names if name not in by_name]:
            raise InputError(f"today has no value for {missing}; it has {list(by_name)!r:.200}. Use the same names.")
        parts = [as_tensor(by_name[name], f"today[{name!r}]", device) for name in names]
        today = [part.squeeze() for part in parts]
        if any(part.ndim for part in today):
            raise InputError("today must hold one number for each name. Of a history, give only the last values.")
    values = as_tensor(today, "today", device)
    if values.squeeze().ndim > 1 or values.numel() == 0:
        raise InputError(
            f"today must be one value for each variable; got shape {tuple(values.shape)}. "
            "Of a history, give only the last row."
        )
    values = values.reshape(-1)
    names = variable_names(names, len(values))
    require_finite(values, "today", ("variable",), names)
    return values, names


def _holds_today(paths: Tensor, today: Tensor, rounding: float) -> bool:
    """Whether the first column is today, up to the share `rounding`, and not a step in which nothing moved."""
    if paths.shape[1] < 2 or not bool(((paths[:, 0] - today).abs() <= rounding * today.abs()).all()):
        return False
    judged = paths[: _JUDGED[0], : _JUDGED[1]]
    still = judged.diff(dim=1).eq(0)
    still = still[:, :, ~still.all(1).all(0)]  # a constant variable says nothing
    if still.numel() == 0:
        return False
    rests = still.all(2)
    chance = (int(rests.sum()) + 1) / (rests.numel() + 2)  # of one path's resting, by Laplace's rule
    witnesses = 1 + int(judged.diff(dim=0).ne(0).flatten(1).any(1).sum())  # a repeated path is no new one
    return chance**witnesses < (_BY_CHANCE_IF_STICKY if bool(still.any()) else _BY_CHANCE)


def _far_variables(paths: Tensor, today: Tensor) -> list[int]:
    """The variables in which no path begins anywhere near today, by the measure of the paths' own steps."""
    paths = paths[: _JUDGED[0], : _JUDGED[1]]
    count, steps, _ = paths.shape
    first = paths[:, 0]
    gap = (first - today).abs().amin(0)
    large = (first - first.median(0).values).abs().quantile(_LARGE_STEP, 0)
    if steps > 1:
        moves = paths.diff(dim=1).abs()
        usual = moves.where(moves > 0, torch.nan).flatten(0, 1).nanquantile(_LARGE_STEP, 0).nan_to_num()
        seasonal = moves.median(0).values.amax(0)  # the largest step that most paths take together
        large = torch.stack([large, usual, seasonal]).amax(0)
    measured = (large > 0) | (steps > 1 and count >= _FEWEST_CONSTANT)
    level = torch.maximum(today.abs(), first.abs().amin(0))
    far = measured & (gap > _FAR * _FAR_ALONE ** (1 / count) * large) & (gap > _FAR_SHARE * level)
    return as_numbers(far.nonzero()[:, 0])
