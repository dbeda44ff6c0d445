"""What `optimize` returns: a value, and the cuts that turn any values and state into a decision."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlattice.decisions.contracts import per_row, positive_factors
from torchlattice.decisions.sddp import acting, policy_file
from torchlattice.decisions.sddp.derivative import joined_value
from torchlattice.decisions.sddp.history import Row
from torchlattice.decisions.sddp.model import Model
from torchlattice.decisions.sddp.modelling.compiling import Shapes, column_names
from torchlattice.decisions.trial import Trial, run_trial
from torchlattice.errors import InputError
from torchlattice.inputs import CPU, as_tensor, require_finite, whole_number
from torchlattice.lattice.paths import checked_paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRIAL_PATHS = 5000  # each takes a linear program at every stage
MAX_CELLS = 500_000_000  # of simulate's table; 4 GB


class Policy:
    """A solved multistage problem.

    Attributes:
        value: the bound on the optimal value, which no policy beats on the lattice. It joins the lattice's graph.
        status: "converged", "iteration_limit", "time_limit" or "interrupted".
        history: a row for each iteration, with the bound and, now and then, the simulated value and the gap.
    """

    def __init__(self, model: Model, run: policy_file.Run, discount: Any) -> None:
        self._model, self._run, self._discount = model, run, discount
        self.value = joined_value(model, run.seed)
        self.status = run.status or "interrupted"
        self.history = pd.DataFrame(run.history, columns=Row._fields)

    def decide(self, t: int, values: Any, state: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The decision at stage `t`: the level that each state is left at, and each named variable.

        Args:
            values: the lattice's variables as they are now, (d,) or by name.
            state: each state's level before the decision, by name. At stage 0 it defaults to `initial`.
        """
        model, names = self._model, self._model.lattice.names
        if whole_number(t, "t", 0) >= len(model.stages):
            raise InputError(f"The problem has stages 0 to {len(model.stages) - 1}; got t={t}.")
        stage = model.stages[t]
        if isinstance(values, Mapping) or (isinstance(values, pd.Series) and set(names) <= set(values.index)):
            values = _in_order(dict(values), dict.fromkeys(names, ()), "values")
        row = _in_order({"values": values}, {"values": (len(names),)}, "decide")
        start = model.initial if t == 0 and state is None else _in_order(state, stage.compiled.states, "state")
        shown = acting.decide(model, stage, torch.from_numpy(row)[None], start[None], "at these values").shown[0]
        shapes = stage.compiled.shown
        parts = np.split(shown, np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int))
        pairs = zip(shapes.items(), parts, strict=False)
        return {name: part.reshape(shape) if shape else part.item() for (name, shape), part in pairs}

    def simulate(self, paths: Any) -> pd.DataFrame:
        """Run the policy along `paths` (N, steps + 1, d), and return a row for each path and stage.

        The columns are "path", "stage", "objective" (not discounted), each state as it is left, and each named
        variable. A vector has a column for each entry, such as "held[0]". A variable that a stage lacks is NaN there.
        """
        model = self._model
        paths = checked_paths(paths, len(model.stages), model.lattice.names)
        names = [column_names(stage.compiled.shown) for stage in model.stages]
        columns = pd.Index(["objective", *(name for own in names for name in own)]).unique()
        shape = (len(paths), len(names), len(columns))
        if not 0 < math.prod(shape) <= MAX_CELLS:
            raise InputError(
                f"{len(paths):,} paths make a table of {math.prod(shape):,} cells. Give at least one path, and few "
                f"enough at a time to stay within the limit of {MAX_CELLS:,}."
            )
        cells = np.full(shape, np.nan)
        for t, (_, decisions) in enumerate(acting.along(model, paths.unbind(1))):
            cells[:, t, 0] = decisions.objective
            cells[:, t, columns.get_indexer(names[t])] = decisions.shown
        table = pd.DataFrame(cells.reshape(-1, len(columns)), columns=columns)
        table.insert(0, "stage", np.tile(np.arange(len(names)), len(paths)))
        table.insert(0, "path", np.repeat(np.arange(len(paths)), len(names)))
        return table

    def evaluate(self, process: Any = None, paths: Any = TRIAL_PATHS, seed: int = 0) -> Trial:
        """Run the policy on paths, and return what was `promised`, what was `earned`, and its standard `error`.

        `earned` is the mean of the discounted objective. Under a risk measure, `promised` has the risk charged to it.

        Args:
            process: the true model, whose fresh paths are drawn; or an array of paths (N, steps + 1, d).
            paths: how many to draw from a process.
            seed: the same seed draws the same paths.
        """
        if self._discount is None and any(np.ptp(stage.cuts.discount) for stage in self._model.stages):
            warnings.warn(
                "This policy's discount was a function, which its file cannot hold, so each path is discounted at its "
                "nearest node's factor. Pass the function to load_policy as discount=.",
                stacklevel=2,
            )
        return run_trial(self._model.lattice, self.value, self._earnings, process, paths, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the cuts to a safetensors file that `load_policy` reads. An earlier file survives a failed write."""
        policy_file.write(self._model, self._run, path)

    def plot(self, names: str | Sequence[str] | None = None, *, paths: Any = None) -> Figure:
        """Draw states and named variables (all by default) as fans, along `paths` or else the lattice's own."""
        from torchlattice.report.policy_plots import decision_figure

        return decision_figure(self, names, paths)

    def plot_marginal_value(self, state: str | None = None) -> Figure:
        """Draw what one more unit of a state (by default the first) is worth: the value of water, or of stock."""
        from torchlattice.report.policy_plots import marginal_value_figure

        return marginal_value_figure(self, state)

    def plot_convergence(self) -> Figure:
        """Draw the bound, the simulated value and the gap, by iteration."""
        from torchlattice.report.policy_plots import convergence_figure

        return convergence_figure(self)

    def __repr__(self) -> str:
        last = self._run.history[-1]
        gap = "" if math.isnan(last.gap) else f", gap={last.gap:.2%}"
        return f"Policy(value={self.value.item():.8g}, status={self.status!r}, iterations={last.iteration}{gap})"

    def _earnings(self, stages: Iterable[Tensor]) -> Tensor:
        earned, discount = np.zeros(1), np.ones(1)
        for stage, (values, decisions) in zip(self._model.stages, acting.along(self._model, stages), strict=True):
            earned = earned + discount * decisions.objective
            if callable(self._discount) and not stage.is_last:
                own = positive_factors(per_row(self._discount, "discount", values, stage.t, "path"), stage.t)
                discount = discount * own.numpy(force=True)
            else:
                discount = discount * stage.cuts.discount[decisions.nodes]
        return torch.from_numpy(earned)


def _in_order(given: Any, shapes: Shapes, what: str) -> np.ndarray:
    """The entries of a dictionary end to end, if it has these names and shapes. Other names are passed over."""
    given = {} if given is None else given
    if not isinstance(given, Mapping | pd.Series) or any(name not in given for name in shapes):
        raise InputError(f"{what} must be a dictionary with the names {list(shapes)}; got {given!r:.80}.")
    parts = [np.empty(0)]
    for name, shape in shapes.items():
        part = as_tensor(given[name], f"{what}: {name}", CPU).detach()
        if part.numel() != math.prod(shape):
            raise InputError(f"{what}: {name} must have shape {shape}; got {tuple(part.shape)}.")
        require_finite(part, f"{what}: {name}")
        parts.append(part.numpy().ravel())
    return np.concatenate(parts)
