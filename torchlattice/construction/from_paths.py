"""`from_paths`: from whole paths to a lattice, for generators that cannot be stepped from a node.

A parent's samples are the next values of the paths that pass nearest to it.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.construction import sizes
from torchlattice.construction.given_paths import given_paths
from torchlattice.construction.matched import MATCHED
from torchlattice.construction.sampling import SAMPLING_STREAM
from torchlattice.construction.settings import BuildSettings
from torchlattice.construction.stages import Stages
from torchlattice.errors import InputError
from torchlattice.lattice.lattice import WARNING, Lattice
from torchlattice.processes.protocol import OWN_MEAN, call_forwards, move_mean
from torchlattice.quantization.solvers import Solver, checked_solver
from torchlattice.tensors.autograd import as_numbers
from torchlattice.tensors.inputs import as_bound, random_source, require_finite, resolve_device, whole_number
from torchlattice.tensors.neighbours.search import nearest

_FEWEST = 32  # paths behind a parent; one that is nearest to fewer borrows its neighbours'
_MOST = 400_000  # samples in a stage problem
_BUDGET_PATHS = 4096  # enough to tell how the variance grows, by which a budget is spread
_RIDGE = 1e-9  # keeps the regression solvable when variables are constant or dependent


def from_paths(
    paths: Any,
    nodes: int | Sequence[int] | None = None,
    *,
    today: Any = None,
    forwards: Callable[[Tensor, int], Any] | None = None,
    names: Sequence[str] | None = None,
    lower: Any = None,
    upper: Any = None,
    budget: int | None = None,
    solver: Solver | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Lattice:
    """Build a lattice from simulated or forecast paths, when there is no process to step from a node.

    A node's samples are the next values of the paths nearest to it, corrected by regression for their distance from it.
    A node with fewer than 32 paths borrows its neighbours', so supply some hundreds of paths for each node of a stage.
    All paths count alike. The lattice keeps their covariance, and is differentiable in `paths` and `today`.

    Args:
        paths: An array, tensor or nested list of any precision, for N paths of d variables. Its shape is
            (N, steps + 1, d) with today's values first, or (N, steps, d) if `today` is given. For one variable the last
            axis may be left out. A leading batch axis of length 1 is dropped, except from (1, N, steps) without
            `today`, which is read as one path. Axes are never swapped for you.
        nodes: The most nodes in a stage, as one number or a list with one for each step. None means 50, unless `budget`
            is given.
        today: Today's values, for paths that begin one step ahead, as a forecaster's do. It has one value for each
            variable, as a number, list, array or tensor, or by name as a dict, a Series or a DataFrame's row. None
            means that the paths begin with today.
        forwards: A function `forwards(values, t)` from the nodes (n, d) of stage `t` to their forward prices (n, d) for
            stage `t + 1`. The lattice holds these exactly. None keeps the paths' own conditional means.
        names: A name for each variable. If `today` has labels, these names pick its values. None means those labels in
            their order, or else `x0`, `x1` and so on.
        lower: The least value of a node, as one number or one for each variable. None means no bound, except that a
            variable that is positive on every path is taken for a price, and stays positive.
        upper: The greatest value of a node, in the same form. None means no bound.
        budget: The most nodes in the whole lattice, stage 0 included, to give instead of `nodes`.
        solver: The `Solver` that places each stage's nodes. None means `AugmentedLagrangian()`.
        seed: A whole number from 0. The same seed gives the same lattice.
        device: `"cpu"`, `"cuda"`, `"cuda:N"` or `"auto"`. None means the device of `paths`, which is the CPU unless it
            is a tensor.
        progress: A function that is called as `progress(stage, steps)` after each stage. None reports nothing.

    Returns:
        A `Lattice` with `steps + 1` stages, in float64.

    Raises:
        InputError: If an argument is invalid, a value is not finite, the lattice would pass a size limit, or `paths` is
            a batch of several forecasts. Also if `today` shows that the axes are in another order, in which case the
            message gives the call that transposes them.
        InfeasibleError: If a forward is outside the bounds, or a stage has too few nodes to surround the forwards.
        ConvergenceError: If the solver finds no nodes that hold a stage's forwards.

    Warns:
        UserWarning: In each of these cases. The text is also kept in the lattice's `notes`, and `check` repeats it.

            - Without `today`, the paths start at different values. Stage 0 is then their mean, and stage 1 keeps their
              whole spread.
            - The axes look swapped, but the array can be read as it is. The warning gives the call that would mend it.
            - The paths already begin with `today`, which is then used once.
            - The paths begin far from `today`, as logarithms or returns do.

    Example:
        >>> import numpy as np
        >>> import torchlattice as tl
        >>> returns = 0.05 * np.random.default_rng(0).normal(size=(2000, 3))
        >>> future = 100 * np.exp(returns.cumsum(1))
        >>> lattice = tl.from_paths(future, nodes=8, today={"oil": 100.0}, forwards=lambda values, t: 1.01 * values)
        >>> lattice.steps, lattice.names
        (3, ['oil'])
        >>> round((lattice.probabilities[1] @ lattice.nodes[1]).item(), 6)
        101.0
    """
    paths, names, doubts = given_paths(paths, today, names, None if device is None else resolve_device(device))
    for text in doubts:  # before the build, which swapped axes make slow or too large
        warnings.warn(text, stacklevel=2)
    if forwards is not None and not callable(forwards):
        raise InputError(f"forwards must be a function of (values, t); got {type(forwards).__name__}.")
    total, length, dim = paths.shape
    seed = whole_number(seed, "seed", 0)
    steps = sizes.checked_steps(length - 1)
    lower = as_bound(lower, "lower", dim, -math.inf, paths.device)
    upper = as_bound(upper, "upper", dim, math.inf, paths.device)
    counts = sizes.node_counts(nodes, budget, steps, lambda: paths[:_BUDGET_PATHS])
    solver, draws = checked_solver(solver), [max(min(2 * total, _MOST) // k, _FEWEST) for k in (1, *counts[:-1])]
    sizes.require_within_limits(counts, draws, dim, solver.runs_compiled(paths.device))
    root = _mean(paths[:, 0])
    settings = BuildSettings(counts, MATCHED, solver, seed, progress=progress)
    stages = Stages(root, names, lower, upper, settings)

    # A variable that is positive on every path is taken for a price: it moves by factors, and stays positive.
    floor = torch.where(lower.isinf() & (paths.detach().amin((0, 1)) > 0), 0.0, lower)
    for t in range(steps):
        parents, weights = stages.nodes[-1], stages.probabilities
        # The lattice may follow other forwards than the paths do, so the paths are moved along with it.
        centre = weights @ parents
        mean = _mean(paths[:, t])
        before, after = (move_mean(paths[:, stage], mean, centre, floor) for stage in (t, t + 1))
        scale = stages.scale[-1] if t else None
        clouds, means = _clouds(before, after, parents, scale, random_source(seed, SAMPLING_STREAM, t))
        if forwards is None:
            rule = move_mean(means, weights @ means, _mean(paths[:, t + 1]), floor).clamp(lower, upper)
        else:
            rule = call_forwards(forwards, parents, t)
            require_finite(rule, f"The result of forwards() at stage {t}", ("parent", "variable"), names)
        bound = torch.where((rule > floor).all(0), floor, lower)
        stages.add(move_mean(clouds, clouds.mean(1, keepdim=True), rule[:, None], bound), rule, lower=bound)
    notes = [WARNING + text for text in doubts]
    return stages.lattice([OWN_MEAN if forwards is None else "custom"] * dim, notes, {"steps": steps, "paths": total})


def _mean(values: Tensor) -> Tensor:
    return values[0].detach() + (values - values[0].detach()).mean(0)  # exact for a constant variable


def _clouds(
    before: Tensor, after: Tensor, parents: Tensor, scale: Tensor | None, random: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Equally many samples for each parent, (K, L, d), from the paths nearest to it; and the mean of all of those."""
    count = min(len(before), _MOST) if len(parents) == 1 else max(min(2 * len(before), _MOST) // len(parents), _FEWEST)
    if scale is None or len(parents) == 1:
        groups = [torch.arange(len(before), device=before.device)]
        slope = before.new_zeros(*[before.shape[1]] * 2)
    else:
        groups = _members(before.detach(), parents.detach(), scale)
        slope = _slope(before, after, scale)
    least, most = after.detach().aminmax(dim=0)
    clouds, means = [], []
    for parent, members in zip(parents, groups, strict=True):
        # A path passes near its parent, not through it. Left in, that distance would count as variance twice.
        moved = (after[members] + (parent - before[members]) @ slope).clamp(least, most)
        picks = np.resize(random.permutation(len(members)), count)
        clouds.append(moved[torch.from_numpy(picks).to(members.device)])
        means.append(_mean(moved))
    return torch.stack(clouds), torch.stack(means)


def _members(points: Tensor, parents: Tensor, scale: Tensor) -> list[Tensor]:
    """Per parent, the numbers of the paths that stand for it."""
    factor = torch.linalg.cholesky(scale)
    points, parents = (
        torch.linalg.solve_triangular(factor, (x - parents[0]).T, upper=False).T for x in (points, parents)
    )
    which = nearest(points, parents)[1]
    groups = which.argsort(stable=True).split(as_numbers(torch.bincount(which, minlength=len(parents))))
    fewest = min(_FEWEST, max(len(points) // (2 * len(parents)), 1))
    return [
        group if len(group) >= fewest else (points - parent).square().sum(1).topk(fewest, largest=False).indices
        for parent, group in zip(parents, groups, strict=True)
    ]


def _slope(before: Tensor, after: Tensor, scale: Tensor) -> Tensor:
    """Least squares of the next values on the present ones."""
    spread = scale.diagonal().sqrt()
    basis = (before - _mean(before)) / spread
    gram = basis.T @ basis
    ridge = torch.diag(torch.full_like(spread, _RIDGE * len(before)))
    return torch.linalg.solve(gram + ridge, basis.T @ (after - _mean(after))) / spread[:, None]
