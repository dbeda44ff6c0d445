"""From a process to a lattice."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchlattice.construction import sizes
from torchlattice.construction.checkpoint import Checkpoint
from torchlattice.construction.stages import Settings, Stages
from torchlattice.inputs import random_source, whole_number
from torchlattice.lattice.lattice import Lattice
from torchlattice.processes.protocol import CheckedProcess, fresh_paths, map_hidden, move_mean
from torchlattice.stage.quantize import checked_solver
from torchlattice.stage.solvers.base import Solver
from torchlattice.stage.solvers.lagrangian import AugmentedLagrangian

_SAMPLING = 2  # the random stream's number


def build(
    process: Any,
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
        process: an object with `initial()` and `step(values, hidden, t, noise)`, and optionally `forwards(values, t)`.
        steps: the number of steps, so stages 0 to `steps`.
        nodes: the most nodes in a stage: one number, or one per step. 50 by default.
        budget: instead of `nodes`, the most nodes in all stages together.
        samples: per parent: one number, or one per step.
        construction: "matched" keeps the model's covariance too, "means" only the forwards, and "paper" follows
            Golembiovsky, Denisov and Antonov to the letter.
        solver: `AugmentedLagrangian()` by default.
        seed: the same seed gives the same lattice.
        device: "cpu", "cuda", "cuda:N" or "auto". By default, where the process's values are.
        min_probability: the least probability of a node. By default 0.01 / nodes.
        checkpoint: a folder for finished stages. The same call resumes from it.
        progress: called with (stage, steps) after each stage.

    The lattice is differentiable in whatever the process's results depend on.
    """
    steps, seed = sizes.checked_steps(steps), whole_number(seed, "seed", 0)
    model = CheckedProcess(process, device, random_source(seed, _SAMPLING, 0))
    dim, paper = len(model.start), construction == "paper"
    counts = sizes.node_counts(nodes, budget, steps, lambda: fresh_paths(process, steps, 512, seed, device))
    solver = checked_solver(solver)
    # The paper's solvers are slow on one parent with many samples.
    draws = sizes.sample_counts(samples, counts, dim, 6 if isinstance(solver, AugmentedLagrangian) else 2)
    sizes.require_within_limits(counts, draws, dim)
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    settings = Settings(counts, construction, solver, seed, min_probability, saved, progress)
    stages = Stages(model.start, model.names, model.lower.clamp_min(0) if paper else model.lower, model.upper, settings)

    values = model.start.expand(draws[0], dim)
    hidden = map_hidden(lambda part: part.expand(draws[0], *part.shape[1:]), model.hidden)
    for t, (count, following) in enumerate(zip(draws, [*draws[1:], 0], strict=True)):
        stepped, hidden = model.step(values, hidden, t, random_source(seed, _SAMPLING, t + 1), count)
        clouds = stepped.view(-1, count, dim)
        means = clouds[:, 0] + (clouds - clouds[:, :1]).mean(1)  # exact for a constant variable
        forwards = model.forwards(stages.nodes[-1], t, means)
        if not paper:
            clouds = move_mean(clouds, means[:, None], forwards[:, None], model.lower)
        chosen = stages.add(clouds, forwards, following if paper or hidden is not None else 0).flatten()
        # The paper steps on from the samples. Their spread about each node then adds to the variance at every stage.
        values = stepped[chosen] if paper else stages.nodes[-1].repeat_interleave(following, 0)
        hidden = map_hidden(lambda part, chosen=chosen: part[chosen], hidden)  # type: ignore[misc]
    return stages.lattice(model.rules, (), {"steps": steps, "samples": draws})
