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
from torchlattice.construction.settings import Settings
from torchlattice.construction.stages import Stages
from torchlattice.errors import InputError
from torchlattice.inputs import random_source, whole_number
from torchlattice.lattice.lattice import Lattice
from torchlattice.processes.fresh import fresh_paths
from torchlattice.processes.protocol import CheckedProcess, Process
from torchlattice.stage.solvers import Solver, checked_solver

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
    """Build a lattice in which every node's expected successor is its forward.

    Args:
        process: a `Process`: `initial()` and `step(values, hidden, t, noise)`, and optionally `forwards(values, t)`.
        steps: the number of steps, so stages 0 to `steps`.
        nodes: the most nodes in a stage: one number, or one per step. 50 by default.
        budget: instead of `nodes`, the most nodes in all stages together.
        samples: per parent: one number, or one per step.
        construction: "matched" keeps the model's covariance too, "means" only the forwards, and "paper" follows
            the steps of Golembiovsky, Denisov and Antonov, with whichever solver is given.
        solver: any `Solver`; `AugmentedLagrangian()` by default.
        seed: the same seed gives the same lattice.
        device: "cpu", "cuda", "cuda:N" or "auto". By default, where the process's values are.
        min_probability: the least probability of a node. By default 0.01 / nodes.
        checkpoint: a folder for finished stages. The same call resumes from it.
        progress: called with (stage, steps) after each stage.

    The lattice is differentiable in whatever the process's results depend on.
    """
    steps = sizes.checked_steps(steps)
    seed = whole_number(seed, "seed", 0)
    solver = checked_solver(solver)
    if not isinstance(construction, str) or construction not in _CONSTRUCTIONS:
        raise InputError(f"Unknown construction {construction!r}. Choose one of {', '.join(_CONSTRUCTIONS)}.")
    model = CheckedProcess(process, device, random_source(seed, SAMPLING_STREAM, 0))
    counts = sizes.node_counts(nodes, budget, steps, lambda: fresh_paths(process, steps, _BUDGET_PATHS, seed, device))
    draws = sizes.sample_counts(samples, counts, len(model.start), solver.sample_doublings)
    sizes.require_within_limits(counts, draws, len(model.start), solver.runs_compiled(model.device))

    saved = None if checkpoint is None else Checkpoint(checkpoint)
    settings = Settings(counts, _CONSTRUCTIONS[construction], solver, seed, min_probability, saved, progress)
    stages = Stages(model.start, model.names, model.lower, model.upper, settings)
    sampler = Sampler(model, draws, seed)
    settings.construction.grow(sampler, stages)
    lattice = stages.lattice(model.rules, (), {"steps": steps, "samples": draws}, sampler.parameters)
    return beside_its_history(lattice if model.market is None else replace(lattice, market=model.market), process)
