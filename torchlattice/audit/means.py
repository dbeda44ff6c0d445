"""Holding a lattice to the means of a process.

A market's forward rule fixes each step's mean exactly, so only the start is left to test. A variable with no market has
the process's own mean, which is known from samples alone, both here and when the lattice was built. Its gap counts when
it is far more than both sampling errors together. Those are taken as for independent draws, which Sobol points beat.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlattice.audit.by_node import ByNode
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
    try:
        sampled = [_sampled_step(parents, process, t, seed) for t, parents in enumerate(built.nodes[:-1])]
    except InputError:
        return None
    # The first two moments of each node's step, side by side.
    values = torch.cat(built.nodes[1:])
    powers = torch.cat([values, values.square()], 1).split([len(nodes) for nodes in built.nodes[1:]])
    expected, squares = torch.cat([arcs @ ends for arcs, ends in zip(built.transitions, powers, strict=True)]).chunk(
        2, 1
    )
    means, variances = map(torch.cat, zip(*sampled, strict=True))
    parents = ByNode.of(built.reach[:-1])
    reach, gaps = parents.values[:, None], expected - means
    # A rare jump may be in the lattice's samples and not in these.
    spread = torch.maximum(variances, squares - expected.square())
    behind = torch.cat([built.samples(t) for t in range(len(sampled))])
    noise = parents.holding(reach * (spread * (1 / behind + 1 / _SAMPLES)[:, None]).sqrt())
    variance = parents.holding(noise.values.square()).by_stage("sum")
    level = parents.holding(reach * gaps).by_stage("sum").cumsum(0).abs()
    level_limit = _SIGNIFICANT * variance.cumsum(0).sqrt()
    size = parents.holding(reach * gaps.abs()).by_stage("sum")
    # The sum of the sizes is near normal when many nodes share it, and has a longer tail when one dominates.
    usual = _MEAN_ABSOLUTE * noise.by_stage("sum") + _SIGNIFICANT * _STD_OF_ABSOLUTE * variance.sqrt()
    size_limit = usual + _LONG_TAIL * noise.by_stage("amax")
    worse = size * level_limit > level * size_limit
    return torch.where(worse, size, level), torch.where(worse, size_limit, level_limit)


def _sampled_step(parents: Tensor, process: CheckedProcess, t: int, seed: int) -> tuple[Tensor, Tensor]:
    """The mean and the variance (K, d) of fresh samples of each parent's step."""
    random = random_source(seed, _STREAM, t)
    means, variances = [], []
    for block in parents.split(_PARENTS):
        samples = process.step(block.repeat_interleave(_SAMPLES, 0), None, t, random, _SAMPLES)[0]
        samples = samples.view(len(block), _SAMPLES, -1).mT.contiguous()
        means.append(samples.mean(2))
        variances.append((samples - means[-1][..., None]).square_().sum(2) / (_SAMPLES - 1))
    return torch.cat(means), torch.cat(variances)


def _stage_gaps(built: LatticeArrays, paths: Tensor) -> tuple[Tensor, Tensor]:
    """The gaps (steps, d) between each stage's mean and that of the paths, and what sampling explains."""
    means = torch.stack([reach @ nodes for reach, nodes in zip(built.reach, built.nodes, strict=True)])[1:]
    shares = torch.stack([(built.reach[t].square() / built.samples(t)).sum() for t in range(len(means))])
    # Each step's error is carried on, and is at most that of the least sampled step so far.
    noise = paths[:, 1:].var(0) * (shares.cummax(0).values[:, None] + 1 / len(paths))
    return (means - paths[:, 1:].mean(0)).abs(), _SIGNIFICANT * noise.sqrt()
