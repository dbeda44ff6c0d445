"""What a report shows beside the lattice: the history and the model that it came from.

It is saved with the lattice, so that a report made later from the file alone is as full as the first.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.inputs import CPU, as_tensor

if TYPE_CHECKING:
    from pandas import DataFrame

    from torchlattice.lattice.lattice import Lattice

# Part of the file format: `Context.quantiles` of every saved lattice are at these levels.
LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    """Arrays are float64 NumPy. Any part may be absent."""

    history: np.ndarray | None = None  # (rows, d), oldest first
    history_dates: list[str] = field(default_factory=list)  # per row, ISO 8601
    quantiles: np.ndarray | None = None  # of the model's fresh paths, (steps + 1, len(LEVELS), d)
    covariances: np.ndarray | None = None  # of the same paths, (steps + 1, d, d)
    model: dict[str, Any] = field(default_factory=dict)  # JSON data: title to a text, a record or a list of them
    audit: dict[str, Any] = field(default_factory=dict)  # JSON data: the audit against the model


def with_context(
    lattice: Lattice,
    *,
    history: DataFrame | None = None,
    paths: Tensor | None = None,
    model: Mapping[str, Any] | None = None,
    audit: Mapping[str, Any] | None = None,
) -> Lattice:
    """Return the lattice with a history, the statistics of the model's `paths`, its summary and its audit."""
    parts: dict[str, Any] = {}
    if history is not None:
        table = history.rename(columns=str)
        if missing := [name for name in lattice.names if name not in table.columns]:
            raise InputError(f"The history has no column {missing[0]!r}. Name its columns {lattice.names}.")
        parts["history"] = table[lattice.names].to_numpy(np.float64)
        parts["history_dates"] = [str(day).removesuffix(" 00:00:00") for day in table.index]
    if paths is not None:
        stages = as_tensor(paths, "paths", CPU).detach().numpy().swapaxes(0, 1)
        parts["quantiles"] = np.stack([np.quantile(stage, LEVELS, axis=0) for stage in stages])
        parts["covariances"] = np.stack([np.atleast_2d(np.cov((stage - stage[0]).T, bias=True)) for stage in stages])
    if model is not None:
        parts["model"] = dict(model)
    if audit is not None:
        parts["audit"] = dict(audit)
    return replace(lattice, context=replace(lattice.context, **parts))
