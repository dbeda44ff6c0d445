"""The context of a lattice: the history and the model that it came from, which its report shows beside it.

It is saved with the lattice, so that a report made later from the file alone is as full as the first.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.tensors.inputs import CPU, as_tensor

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


def history_arrays(history: Any, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Return the columns `names` of a user's history (rows, d), oldest first, and the date of each row."""
    import pandas as pd

    if isinstance(history, pd.Series) and len(names) == 1:
        history = history.to_frame(names[0])
    if not isinstance(history, pd.DataFrame):
        raise InputError(f"history must be a DataFrame, as read_history returns; got {type(history).__name__}.")
    table = history.rename(columns=str)
    for name in names:
        if (count := list(table.columns).count(name)) != 1:
            raise InputError(f"The history has {count or 'no'} columns named {name!r}. Name its columns {names}.")
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp()
    if isinstance(table.index, pd.DatetimeIndex):
        table = table.sort_index()
    try:
        values = table[names].to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The history must hold numbers ({error}). Read it with read_history.") from None
    return values, [str(day).removesuffix(" 00:00:00") for day in table.index]


def path_statistics(paths: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles and the covariances of paths (N, steps + 1, d) at each stage."""
    quantiles, covariances = [], []
    for values in as_tensor(paths, "paths", CPU).detach().numpy().swapaxes(0, 1):
        quantiles.append(np.quantile(values, LEVELS, 0))
        covariances.append(np.atleast_2d(np.cov((values - values[0]).T, bias=True)))  # exactly zero for a constant
    return np.stack(quantiles), np.stack(covariances)
