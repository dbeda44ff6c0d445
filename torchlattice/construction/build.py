"""`build`: from a process to a lattice. It checks the arguments, and leaves the stages to a construction."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch

from torchlattice.construction import sizes
from torchlattice.construction.checkpoint import Checkpoint
from torchlattice.construction.fitted import beside_its_history
from torchlattice.construction.matched import MATCHED, MEANS
from torchlattice.construction.paper import PAPER
from torchlattice.construction.sampling import SAMPLING_STREAM, Sampler
from torchlattice.construction.settings import BuildSettings
from torchlattice.construction.stages import Stages
from torchlattice.errors import InputError
from torchlattice.lattice.lattice import Lattice
from torchlattice.processes.fresh import paths_by_stage
from torchlattice.processes.protocol import CheckedProcess, Process
from torchlattice.quantization.solvers import Solver, checked_solver
from torchlattice.tensors.inputs import random_source, whole_number

_CONSTRUCTIONS = {each.name: each for each in (MATCHED, MEANS, PAPER)}
_BUDGET_PATHS = 512  # enough to tell how the variance grows, by which a budget is spread


def build(
    process: Process,
    steps: int,
    nodes: int | Sequence[int] | None = None,
    *,
    budget: int | None = None,
    samples: int | Sequence[int] | None = None,
    construction: str = "matched",
    solver: Solver | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    min_probability: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Lattice:
    """Turn a random process into a lattice in which every node's expected successor is its forward.

    The process is stepped from each node of a stage, called a parent, and the next stage's nodes are placed among the
    samples that result. A node's forward is the value that the process's `forwards` rule gives for the next stage, or
    the process's own mean if it has no rule. Forwards hold to 1e-11 of each variable's size.

    Read the result's `notes`, which name any variance or tail that the nodes could not carry, and measure its errors
    with `check`. The lattice is differentiable in whatever the process's results depend on.

    Args:
        process: One of the models, such as `GeometricBrownian`, or any object with the methods of `Process`.
        steps: The number of steps, each as long as the process's own. Stages run from 0, which has one node, to
            `steps`.
        nodes: The most nodes in a stage, as one number or a list with one for each step. None means 50, unless `budget`
            is given.
        budget: The most nodes in the whole lattice, stage 0 included, to give instead of `nodes`. Stages with more
            variance get more of them.
        samples: How many samples to draw from each parent, as one number or a list with one for each step. None means
            256 for one variable and 512 for several, and more on a step that has more nodes than parents, such as the
            first. Such a step gets up to 64 times as many with `AugmentedLagrangian` and 4 times with any other solver,
            and more still if it leads from one node to many hundreds.
        construction: What the lattice keeps besides its forwards.

            - `"matched"` keeps the model's covariance at each stage. It steps on from the nodes, weights parents by
              their probabilities, and measures distance in the stage's covariance.
            - `"means"` does the same without matching the covariance, so the variance drifts.
            - `"paper"` follows Golembiovsky, Denisov and Antonov, for comparison. It steps on from the samples, weights
              parents equally, leaves distances unscaled and keeps nodes at or above 0. Its variance grows too fast.

        solver: The `Solver` that places each stage's nodes, which may be one of the paper's or your own. None means
            `AugmentedLagrangian()`.
        seed: A whole number from 0. The same seed gives the same lattice on one device, with the same versions and
            number of threads.
        device: `"cpu"`, `"cuda"`, `"cuda:N"` or `"auto"`, which takes a GPU if there is one. None means the device of
            the process's starting values.
        min_probability: The least probability of reaching a node, from 0 to below 1. A large one lowers the number of
            nodes. None means 0.01 divided by the stage's `nodes`, or 0 under `"paper"`.
        checkpoint: A folder in which to keep finished stages, so that the same call resumes after it is killed. Delete
            it when you are done. None keeps nothing.
        progress: A function that is called as `progress(stage, steps)` after each stage. None reports nothing.

    Returns:
        A `Lattice` with `steps + 1` stages, in float64.

    Raises:
        InputError: If an argument is invalid, both `nodes` and `budget` are given, or the lattice would pass a size
            limit, such as 50,000 steps or 20,000 nodes in a stage. Also if the process raises an error, starts outside
            its bounds, or returns values that are not finite or have the wrong shape.
        InfeasibleError: If a forward is outside the bounds, or a stage has too few nodes to surround the forwards. The
            message names the stage.
        ConvergenceError: If the solver finds no nodes that hold a stage's forwards.

    Warns:
        UserWarning: If the lattice of a fitted model is not believable beside the history that it was fitted to. Also
            if the process has a method `forward(values, t)`, which may be a misspelt `forwards`.

    Example:
        >>> import torch
        >>> import torchlattice as tl
        >>> process = tl.GeometricBrownian(spot=[100.0], volatility=[0.2], rate=0.04, dt=1 / 12)
        >>> lattice = tl.build(process, steps=3, nodes=10)
        >>> [len(stage) for stage in lattice.nodes]
        [1, 10, 10, 10]
        >>> torch.allclose(lattice.transitions[2] @ lattice.nodes[3], lattice.forwards[2])
        True
    """
    steps = sizes.checked_steps(steps)
    seed = whole_number(seed, "seed", 0)
    solver = checked_solver(solver)
    if not isinstance(construction, str) or construction not in _CONSTRUCTIONS:
        raise InputError(f"Unknown construction {construction!r}. Choose one of {', '.join(_CONSTRUCTIONS)}.")
    model = CheckedProcess(process, device, random_source(seed, SAMPLING_STREAM, 0))
    counts = sizes.node_counts(
        nodes, budget, steps, lambda: paths_by_stage(process, steps, _BUDGET_PATHS, seed, device)
    )
    draws = sizes.sample_counts(samples, counts, len(model.start), solver.sample_doublings)
    sizes.require_within_limits(counts, draws, len(model.start), solver.runs_compiled(model.device))

    saved = None if checkpoint is None else Checkpoint(checkpoint)
    settings = BuildSettings(counts, _CONSTRUCTIONS[construction], solver, seed, min_probability, saved, progress)
    stages = Stages(model.start, model.names, model.lower, model.upper, settings)
    sampler = Sampler(model, draws, seed)
    settings.construction.grow(sampler, stages)
    lattice = stages.lattice(model.rules, (), {"steps": steps, "samples": draws}, sampler.parameters)
    return beside_its_history(lattice if model.market is None else replace(lattice, market=model.market), process)
