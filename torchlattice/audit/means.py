"""Holding a lattice to the means of a process.

A market's forward rule fixes each step's mean exactly, so only the start is left to test. A variable with no market has
the process's own mean, which is known from samples alone, both here and when the lattice was built. Its gap counts when
it is far more than both sampling errors together. Those are taken as for independent draws, which Sobol points beat.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.protocol import CheckedProcess
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.inputs import random_source

_STREAM = 4  # tells this random stream from the others of the same seed
_SAMPLES = 512  # fresh ones from each node
_PARENTS = 512  # sampled at once, which takes 2 MB for each variable
_USUAL_SAMPLES = 256  # behind each node of a lattice that does not say: the least that `build` takes by default
_SIGNIFICANT = 5  # standard errors, so that a long lattice of many variables still passes for its own model
_ROUNDING = 1e-6  # of a variable's size; admits a process that works in float32
_MEAN_ABSOLUTE = math.sqrt(2 / math.pi)  # of a standard normal variable
_STD_OF_ABSOLUTE = math.sqrt(1 - 2 / math.pi)
_LONG_TAIL = _SIGNIFICANT * (1 - _STD_OF_ABSOLUTE) - _MEAN_ABSOLUTE  # gives a single node its full allowance
_REMEDY = "Pass the process that the lattice was built from, or build it again."
_HIDDEN_REMEDY = (
    "If the lattice was built from this process, its nodes miss too much of the hidden state: use more nodes, or a "
    "model with less memory."
)


class LatticeArrays(NamedTuple):
    """A lattice's arrays, and what it says of how it was built."""

    nodes: list[Tensor]
    transitions: list[Arcs]
    reach: list[Tensor]  # per stage, the nodes' probabilities
    config: dict[str, Any]

    def samples(self, t: int) -> Tensor:
        """About how many samples told the mean of each node's step from stage `t`."""
        paths, samples = self.config.get("paths"), self.config.get("samples")
        if isinstance(paths, int):
            return (paths * self.reach[t]).clamp_min(1)
        if isinstance(samples, list) and len(samples) == len(self.transitions):
            samples = samples[t]
        return torch.full_like(self.reach[t], samples if isinstance(samples, int) and samples > 0 else _USUAL_SAMPLES)


def start_problems(built: LatticeArrays, process: CheckedProcess, names: list[str]) -> dict[int, str]:
    """By variable, where the lattice does not start from the process's values."""
    root = built.nodes[0][0]
    size = torch.maximum(process.start.abs(), built.reach[1] @ built.nodes[1].abs())
    return {
        variable: f"{name!r} starts at {own:.7g}, and the process at {true:.7g}. {_REMEDY}"
        for variable, (name, own, true) in enumerate(zip(names, root, process.start, strict=True))
        if abs(own - true) > _ROUNDING * size[variable]
    }


def mean_problems(
    built: LatticeArrays, process: CheckedProcess, paths: Tensor, names: list[str], variables: list[int], seed: int
) -> dict[int, str]:
    """By variable, where the lattice misses the process's own means. `paths` are fresh ones."""
    # With a hidden state or the paper's construction, a node does not tell where its step starts.
    from_nodes = process.hidden is None and built.config.get("construction") != "paper"
    gaps = _step_gaps(built, process, seed) if from_nodes else None
    gap, allowed = gaps or _stage_gaps(built, paths)
    allowed = allowed + _ROUNDING * paths[:, 1:].abs().mean(0)
    problems = {}
    for variable in variables:
        step = int((gap / allowed)[:, variable].nan_to_num(0.0).argmax())
        if gap[step, variable] > allowed[step, variable]:
            problems[variable] = (
                f"The means of {names[variable]!r} are not the process's: {'up to' if gaps else 'at'} stage {step + 1} "
                f"they are off by {gap[step, variable]:.3g}, where sampling explains {allowed[step, variable]:.2g}. "
                + (_REMEDY if gaps else _HIDDEN_REMEDY)
            )
    return problems


def _step_gaps(built: LatticeArrays, process: CheckedProcess, seed: int) -> tuple[Tensor, Tensor] | None:
    """The gaps (steps, d) between each node's expected successor and the process's, and what sampling explains.

    A wrong level shows in their signed sum over the steps so far. A wrong speed of reversion cancels in that, and shows
    in their sizes. None if the process cannot step from the nodes.
    """
    rows = []
    for t, (arcs, reach, successors) in enumerate(zip(built.transitions, built.reach, built.nodes[1:], strict=False)):
        try:
            variances, means = _sampled_step(built.nodes[t], process, t, seed)
        except InputError:
            return None
        expected = arcs @ successors
        # A rare jump may be in the lattice's samples and not in these.
        spread = torch.maximum(variances, arcs @ successors.square() - expected.square())
        noise = reach[:, None] * (spread * (1 / built.samples(t) + 1 / _SAMPLES)[:, None]).sqrt()
        gaps = expected - means
        rows.append((reach @ gaps, reach @ gaps.abs(), noise.square().sum(0), noise.sum(0), noise.amax(0)))
    signed, size, variance, all_noise, most_noise = map(torch.stack, zip(*rows, strict=True))
    level, level_limit = signed.cumsum(0).abs(), _SIGNIFICANT * variance.cumsum(0).sqrt()
    # The sum of the sizes is near normal when many nodes share it, and has a longer tail when one dominates.
    usual = _MEAN_ABSOLUTE * all_noise + _SIGNIFICANT * _STD_OF_ABSOLUTE * variance.sqrt()
    size_limit = usual + _LONG_TAIL * most_noise
    worse = size * level_limit > level * size_limit
    return torch.where(worse, size, level), torch.where(worse, size_limit, level_limit)


def _sampled_step(parents: Tensor, process: CheckedProcess, t: int, seed: int) -> tuple[Tensor, Tensor]:
    """The variance and the mean (K, d) of fresh samples of each parent's step."""
    random = random_source(seed, _STREAM, t)
    blocks = (block.repeat_interleave(_SAMPLES, 0) for block in parents.split(_PARENTS))
    samples = (process.step(block, None, t, random, _SAMPLES)[0].unflatten(0, (-1, _SAMPLES)) for block in blocks)
    variances, means = zip(*(torch.var_mean(block, 1) for block in samples), strict=True)
    return torch.cat(variances), torch.cat(means)


def _stage_gaps(built: LatticeArrays, paths: Tensor) -> tuple[Tensor, Tensor]:
    """The gaps (steps, d) between each stage's mean and that of the paths, and what sampling explains."""
    means = torch.stack([reach @ nodes for reach, nodes in zip(built.reach, built.nodes, strict=True)])[1:]
    shares = torch.stack([(built.reach[t].square() / built.samples(t)).sum() for t in range(len(means))])
    # Each step's error is carried on, and is at most that of the least sampled step so far.
    noise = paths[:, 1:].var(0) * (shares.cummax(0).values[:, None] + 1 / len(paths))
    return (means - paths[:, 1:].mean(0)).abs(), _SIGNIFICANT * noise.sqrt()
