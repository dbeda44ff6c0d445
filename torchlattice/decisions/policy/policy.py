"""What `optimize` returns: a value, and the cuts that turn any values and state into a decision."""

from __future__ import annotations

import math
import os
import pickle
import warnings
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any, SupportsIndex

import cloudpickle
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlattice.decisions.graph import PolicyGraph
from torchlattice.decisions.modelling.compiling import CompiledStage, Shapes, column_names
from torchlattice.decisions.policy import acting, file
from torchlattice.decisions.policy.derivative import joined_value
from torchlattice.decisions.terms import per_row, positive_factors
from torchlattice.decisions.training.history import Row, TrainingRun
from torchlattice.decisions.trial import Trial, run_trial
from torchlattice.errors import InputError
from torchlattice.lattice.paths import checked_paths
from torchlattice.tensors.inputs import CPU, as_tensor, require_finite, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRIAL_PATHS = 5000  # each takes a linear program at every stage
MAX_CELLS = 500_000_000  # of simulate's table; 4 GB
_ROUNDING = 1e-6  # of a level; an earlier decision may leave it so far past its bound


class Policy:
    """A solved multistage problem: its value, and a rule that turns any values and states into a decision.

    Only `optimize` and `load_policy` make one. It decides between the lattice's nodes too. Each stage is solved with
    the values that it is given, so its constraints hold, and the worth of the future comes from the nearest nodes.

    It can be pickled and sent to another process, with the functions that it holds, lambdas too. The copy's `value`
    carries no gradient. A pickle is for the same release; to keep a policy, use `save`.

    Attributes:
        value: The bound on the optimal value, which no policy beats on the lattice. It is a scalar tensor in the
            objective's units, discounted to today, and adjusted for risk under a risk measure. Its `backward()` gives
            first derivatives in the model's parameters, the lattice's arrays, the discount, each state's `initial` and
            bounds, and any tensor that a function of `s.value` reads.
        status: Why the run ended, which is "converged", "iteration_limit", "time_limit" or, after Ctrl-C,
            "interrupted". In each case the policy has all the cuts so far.
        history: A DataFrame with a row for each iteration. Its columns are `iteration`, from 1; the `seconds` so far;
            the `bound`; the policy's `simulated` value on the lattice; the standard `error` of that; and the `gap`
            between the two values, as a share of the bound. The last three are NaN in an iteration that simulated
            nothing.
    """

    def __init__(self, graph: PolicyGraph, run: TrainingRun, discount: Any) -> None:
        self._graph, self._run, self._discount = graph, run, discount
        self.value = joined_value(graph, run.seed)
        self.status = run.status or "interrupted"
        self.history = pd.DataFrame(run.history, columns=Row._fields)

    def decide(self, t: int, values: Any, state: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return the decision at one stage, for the values and the states that you observe.

        Args:
            t: The number of the stage, from 0 to `lattice.steps`.
            values: The lattice's variables as they are now, in order with shape (d,), or as a dict or a Series by name.
            state: Each state's level before the decision, by name. None means the `initial` levels, and is allowed only
                at stage 0 or if there are no states.

        Returns:
            A dict, by name, of the level that each state is left at and of each named variable. A scalar is a float,
            and a vector is a NumPy array.

        Raises:
            InfeasibleError: If the stage's own constraints cannot be met at these values and states.
            InputError: If there is no such stage; if a value or a state is missing, misshapen or not finite; or if a
                function of `s.value` no longer gives what it gave when the policy was found.

        Warns:
            UserWarning: If the values are so far from the lattice that no decision is sure to keep later stages
                feasible. The policy then comes as close as it can. Also if a level is outside the state's bounds.
        """
        decisions = self._at(t, values, state)
        return _by_name(decisions.shown[0], self._graph.stages[t].compiled.shown)

    def marginal_value(self, t: int, values: Any, state: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return what one more unit of each state is worth at one stage. For a reservoir, this is the value of water.

        It is the derivative of the value of this stage and all later ones, in the level that the stage finds. At a kink
        it lies between the slopes on either side. It is most exact at the levels that the policy usually reaches, and
        improves with a smaller `tolerance`.

        Args:
            t: The number of the stage, from 0 to `lattice.steps`.
            values: The lattice's variables as they are now, in order with shape (d,), or as a dict or a Series by name.
            state: Each state's level before the decision, by name. None means the `initial` levels, and is allowed only
                at stage 0 or if there are no states.

        Returns:
            A dict, by state, of the worth in stage `t`'s money for each unit of the state. A gain or a saving is
            positive. A scalar is a float, and a vector is a NumPy array.

        Raises:
            InfeasibleError: If the stage's own constraints cannot be met at these values and states.
            InputError: If there is no such stage, or a value or a state is missing, misshapen or not finite.
        """
        decisions = self._at(t, values, state)
        return _by_name(decisions.worth[0], self._graph.stages[t].compiled.states)

    def simulate(self, paths: Any) -> pd.DataFrame:
        """Run the policy along paths, and return every decision that it makes.

        Args:
            paths: The variables' values, shape (N, steps + 1, d), beginning with stage 0. With one variable they need
                no last axis. They may come from anywhere, such as `fresh_paths`, `lattice.simulate`, history or a
                stress scenario. A single path needs no first axis, and may be `steps + 1` rows of a history.

        Returns:
            A DataFrame with a row for each path and stage. Its columns are `path`, `stage`, `objective`
            (not discounted), each state as the stage leaves it, and each named variable. A vector has a column for each
            entry, such as `held[0]`. A variable that a stage lacks is NaN there. A state that the last stage does not
            mention keeps its level.

        Raises:
            InfeasibleError: If a stage's own constraints cannot be met. The message names the path and the stage.
            InputError: If the paths have the wrong shape or are not finite, or the table would pass 500 million cells.

        Warns:
            UserWarning: If a path is so far from the lattice that no decision is sure to keep later stages feasible.
                The policy then comes as close as it can.
        """
        graph = self._graph
        paths = checked_paths(paths, len(graph.stages), graph.lattice.names)
        names = [column_names(stage.compiled.shown) for stage in graph.stages]
        columns = pd.Index(["objective", *(name for own in names for name in own)]).unique()
        shape = (len(paths), len(names), len(columns))
        if not 0 < math.prod(shape) <= MAX_CELLS:
            raise InputError(
                f"{len(paths):,} paths make a table of {math.prod(shape):,} cells. Give at least one path, and few "
                f"enough at a time to stay within the limit of {MAX_CELLS:,}."
            )
        cells = np.full(shape, np.nan)
        for t, (_, decisions) in enumerate(acting.along(graph, paths.unbind(1))):
            cells[:, t, 0] = decisions.objective
            cells[:, t, columns.get_indexer(names[t])] = decisions.shown
        table = pd.DataFrame(cells.reshape(-1, len(columns)), columns=columns)
        table.insert(0, "stage", np.tile(np.arange(len(names)), len(paths)))
        table.insert(0, "path", np.repeat(np.arange(len(paths)), len(names)))
        return table

    def evaluate(self, process: Any = None, paths: Any = TRIAL_PATHS, seed: int = 0) -> Trial:
        """Try the policy on paths that the lattice has not seen, to learn what it really earns.

        Under a risk measure, `promised` has the risk charged to it and `earned` does not. Compare `earned` with
        `policy.evaluate(lattice.simulate(N)).earned` then.

        Args:
            process: The true model, from which fresh paths are drawn and moved onto its forwards, as the lattice was.
                Or an array of paths, such as history, of shape (N, steps + 1, d), that begins with stage 0. With one
                variable it needs no last axis. It may be None only if `paths` is such an array.
            paths: How many paths to draw from a process; at least 2, and by default 5,000. It is ignored if `process`
                is an array.
            seed: The seed of the draws. The same seed draws the same paths.

        Returns:
            A `Trial`. Its `promised` is the policy's `value`, `earned` is the mean of the paths' discounted objectives,
            and `error` is the standard error of that mean.

        Raises:
            InfeasibleError: If a stage's own constraints cannot be met on a path.
            InputError: If the process or the paths do not fit the lattice.

        Warns:
            UserWarning: If a path is so far from the lattice that no decision is sure to keep later stages feasible; or
                if the discount was a function and `load_policy` was not given it, so that each path is discounted at
                its nearest node's factor.
        """
        if self._discount is None and any(np.ptp(stage.discount) for stage in self._graph.stages):
            warnings.warn(
                "This policy's discount was a function, which its file cannot hold, so each path is discounted at its "
                "nearest node's factor. Pass the function to load_policy as discount=.",
                stacklevel=2,
            )
        return run_trial(self._graph.lattice, self.value, self._earnings, process, paths, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a file that `load_policy` opens.

        The file holds the cuts and no code, so keep the stage function, and save the lattice beside it.

        Args:
            path: The file to write, such as "policy.safetensors". Missing folders are made. An earlier file is replaced
                only if the write succeeds.

        Raises:
            InputError: If the file cannot be written.
        """
        file.write(self._graph, self._run, path)

    def plot(self, names: str | Sequence[str] | None = None, *, paths: Any = None) -> Figure:
        """Draw the states and the named variables through time, as fans over many paths.

        Args:
            names: One or more states or named variables, or "objective". A vector's name stands for all its entries.
                None draws the first twelve, in the order of the columns of `simulate`.
            paths: The paths to run the policy along, shape (N, steps + 1, d). None takes 500 of the lattice's own.

        Returns:
            A Matplotlib `Figure` with a panel for each, which shows the mean, one path, and the bands that hold 50%,
            90% and 98% of the paths.

        Raises:
            InputError: If a name is unknown, or the paths do not fit the lattice.
            InfeasibleError: If a stage's own constraints cannot be met on a path.
        """
        from torchlattice.report.policy_plots import decision_figure

        return decision_figure(self, names, paths)

    def plot_marginal_value(self, state: str | None = None) -> Figure:
        """Draw what one more unit of a state is worth to the later stages. For a reservoir, this is the value of water.

        The worth is in the objective's units for each unit of the state, and a gain or a saving is positive.

        Args:
            state: The name of a state, or of one entry of a vector, such as "held[1]". None means the first.

        Returns:
            A Matplotlib `Figure` with two panels. One shows the worth through time, along 500 of the lattice's paths.
            The other shows it by the state's level, at up to four stages.

        Raises:
            InputError: If the problem has no such state, or none at all.
        """
        from torchlattice.report.policy_plots import marginal_value_figure

        return marginal_value_figure(self, state)

    def plot_convergence(self) -> Figure:
        """Draw how the run converged, from the policy's `history`.

        Returns:
            A Matplotlib `Figure` with two panels, both by iteration. One shows the bound and the simulated value, and
            the other the gap beside the tolerance.
        """
        from torchlattice.report.policy_plots import convergence_figure

        return convergence_figure(self)

    def __repr__(self) -> str:
        last = self._run.history[-1]
        gap = "" if math.isnan(last.gap) else f", gap={last.gap:.2%}"
        return f"Policy(value={self.value.item():.8g}, status={self.status!r}, iterations={last.iteration}{gap})"

    def __getstate__(self) -> dict[str, Any]:
        return _PolicyState(vars(self))

    def _at(self, t: int, values: Any, state: Mapping[str, Any] | None) -> acting.StageDecisions:
        """Solve one stage, for values and states as a user gives them."""
        graph, names = self._graph, self._graph.lattice.names
        if whole_number(t, "t", 0) >= len(graph.stages):
            raise InputError(f"The problem has stages 0 to {len(graph.stages) - 1}; got t={t}.")
        stage = graph.stages[t]
        if isinstance(values, Mapping) or (isinstance(values, pd.Series) and set(names) <= set(values.index)):
            values = _in_order(dict(values), dict.fromkeys(names, ()), "values")
        row = _in_order({"values": values}, {"values": (len(names),)}, "decide")
        start = graph.initial if t == 0 and state is None else _in_order(state, stage.compiled.states, "state")
        if t > 0:
            _warn_if_out_of_bounds(start, graph.stages[t - 1].compiled)
        return acting.decide(graph, stage, torch.from_numpy(row)[None], start[None], "at these values")

    def _earnings(self, stages: Iterable[Tensor]) -> Tensor:
        earned, discount = np.zeros(1), np.ones(1)
        for stage, (values, decisions) in zip(self._graph.walk(), acting.along(self._graph, stages), strict=True):
            earned = earned + discount * decisions.objective
            if callable(self._discount) and stage.successor:
                own = positive_factors(per_row(self._discount, "discount", values, stage.t, "path"), stage.t)
                discount = discount * own.numpy(force=True)
            else:
                discount = discount * stage.discount[decisions.nodes]
        return torch.from_numpy(earned)


class _PolicyState(dict):
    """A policy's attributes, which go into a pickle through cloudpickle, since that takes a function by its code."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, tuple[bytes]]:
        try:
            return pickle.loads, (cloudpickle.dumps(self | {"value": self["value"].detach()}),)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"A function of s.value, the discount or the risk measure holds what no process can send ({error}). "
                "Let it hold plain data, or save the policy and call load_policy in the other process."
            ) from error

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        return deepcopy(dict(self), memo)


def _warn_if_out_of_bounds(levels: np.ndarray, earlier: CompiledStage) -> None:
    low, high = earlier.program.after_bounds
    slack = _ROUNDING * (1 + np.abs(levels))
    if (outside := (levels < low - slack) | (levels > high + slack)).any():
        entry = outside.argmax()
        warnings.warn(
            f"The state {column_names(earlier.states)[entry]!r} is {levels[entry]:g}, but the stage before can only "
            f"leave {low[entry]:g} to {high[entry]:g}. The policy was not trained there, so check the number's unit.",
            stacklevel=4,
        )


def _by_name(entries: np.ndarray, shapes: Shapes) -> dict[str, Any]:
    """Cut `entries`, which lie end to end, into a float or an array for each name."""
    parts = np.split(entries, np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int))
    pairs = zip(shapes.items(), parts, strict=False)
    return {name: part.reshape(shape) if shape else part.item() for (name, shape), part in pairs}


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
