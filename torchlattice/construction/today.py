"""The `today` of `from_paths`: reading it, and how it sits beside the paths' first step."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.protocol import variable_names
from torchlattice.tensors.inputs import as_tensor, require_finite

_JUDGED = (1024, 256)  # paths and steps that are enough to tell the size of a step
_BY_CHANCE = 0.01  # if all paths stay put for a step more often than this, their doing so says nothing
_BY_CHANCE_IF_STICKY = 1e-9  # for values that do rest at other steps, such as rain or a policy rate
_LARGE_STEP = 0.9  # the quantile of the moves that counts as a large one
_FAR = 4.0  # large steps between today and the nearest of many paths
_FAR_ALONE = 1e4  # times as many for a single path, whose first step may be the outlier of a heavy tail
_FAR_SHARE = 0.25  # of the level; less may be the gap between a spot price and a steady forward
_FEWEST_CONSTANT = 8  # fewer paths may all jump once and then rest


def read_today(today: Any, names: Any, device: torch.device) -> tuple[Tensor, list[str]]:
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


def holds_today(paths: Tensor, today: Tensor, rounding: float) -> bool:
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


def far_variables(paths: Tensor, today: Tensor) -> list[int]:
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
    return far.nonzero()[:, 0].tolist()
