"""Drawing each parent's samples from a process.

A process may have a hidden state, such as a GARCH variance, that a node's values leave out. A sample's values and its
hidden state together are what the paper calls a pattern. Each node goes on from patterns that are drawn among the
samples that were assigned to it.
"""

from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.construction.bonds import BondTargets, convex_means
from torchlattice.errors import InputError
from torchlattice.processes.protocol import CheckedProcess, move_mean
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import Problem
from torchlattice.tensors.autograd import as_numbers
from torchlattice.tensors.inputs import random_source
from torchlattice.tensors.linalg import in_blocks
from torchlattice.tensors.nested import each_tensor
from torchlattice.tensors.sums import group_sums, running_sum

SAMPLING_STREAM = 2  # tells this random stream from the others of the same seed
_GAMMA_VARIABLES = 2  # in three, a gamma can be 30% off
_PROBE_ROWS = 4  # more than one, which a batch normalisation would refuse
_SAME_DRAW = 1e-5  # a network in float32 may round differently from one call to the next
_STRATUM_MARGIN = 0.001  # keeps rounding from carrying a draw over to the next node's samples
_LEAST_MASS = 1e-18  # of a sample at a node; sums of less would be lost in rounding


class SampledClouds(NamedTuple):
    """Where each of K parents may go next."""

    samples: Tensor  # (K, L, d)
    means: Tensor  # (K, d)
    forwards: Tensor  # (K, d): the market's, or the means for the variables that have none
    targets: BondTargets | None = None  # under `forward: bond`, where `forwards` are only near the rates' means


class OtherSamplesError(InputError):
    """A process that was stepped again from the same state gave other samples."""


class Sampler:
    """A process, and the patterns that its next step starts from: L for each node of the last stage."""

    def __init__(self, process: CheckedProcess, counts: list[int], seed: int) -> None:
        """`counts` are the samples per parent, L, for each step. At first all patterns are the process's start."""
        self.process = process
        self.steps = len(counts)
        self._counts = [*counts, 0]
        self._seed = seed
        self._values: Tensor | None = None  # of the patterns, unless they are those of their nodes
        self._hidden = each_tensor(lambda part: part.expand(counts[0], *part.shape[1:]), process.hidden)
        # If a gamma may be asked for: a number that depends on all that the steps do, but for today's values.
        gamma = torch.is_grad_enabled() and process.start.requires_grad and len(process.start) <= _GAMMA_VARIABLES
        self.parameters = process.start.new_zeros(()) if gamma else None

    @property
    def has_hidden_state(self) -> bool:
        return self._hidden is not None

    def count(self, t: int) -> int:
        """The samples per parent in the step from stage `t`; 0 from the last stage."""
        return self._counts[t]

    def step(self, t: int, parents: Tensor, probabilities: Tensor) -> SampledClouds:
        """Step each pattern once, from stage `t`, whose nodes are the `parents`."""
        values = parents.repeat_interleave(self.count(t), 0) if self._values is None else self._values
        if self.parameters is not None:
            self.parameters = self.parameters + self._probe(t, parents, values)
        random = random_source(self._seed, SAMPLING_STREAM, t + 1)
        self._values, self._hidden = self.process.step(values, self._hidden, t, random, self.count(t))
        samples = self._values.view(-1, self.count(t), parents.shape[1])
        means = cloud_means(samples)
        forwards = self.process.on_curve(self.process.forwards(parents, t, means), t, probabilities)
        if self.process.market is None or not (bonds := self.process.market.bonds):
            return SampledClouds(samples, means, forwards)
        bonds.require_priced(forwards, "as a forward")
        samples = move_mean(samples, means[:, None], forwards[:, None], self.process.lower)
        means = convex_means(bonds, samples, forwards, self.process.lower, self.process.upper)
        return SampledClouds(
            samples + (means - forwards)[:, None], means, means, BondTargets(bonds, bonds.prices(forwards))
        )

    def replica(self) -> "Sampler":
        """One that takes the same next step, even if the user has since given the process other attributes."""
        other = copy(self)
        other.process = self._frozen
        return other

    @cached_property
    def _frozen(self) -> CheckedProcess:
        return self.process.snapshot()

    def _probe(self, t: int, parents: Tensor, values: Tensor) -> Tensor:
        """Step a few patterns that are cut off from the earlier stages, so that only the parameters are left."""
        values = values[:_PROBE_ROWS].detach()
        hidden = each_tensor(lambda part: part[:_PROBE_ROWS].detach() if t else part[:_PROBE_ROWS], self._hidden)
        values, hidden = self.process.step(values, hidden, t, random_source(self._seed))
        forwards = self.process.forwards(parents.detach(), t, parents.detach())
        return _total((values, forwards, hidden))

    def go_on_from(self, chosen: Tensor, at_nodes: bool = False) -> None:
        """Keep the patterns whose numbers are `chosen`. `at_nodes`, they take their nodes' values for their own."""
        rows = chosen.flatten()
        self._values = None if at_nodes or self._values is None else self._values[rows]
        self._hidden = each_tensor(lambda part: part[rows], self._hidden)


def cloud_means(samples: Tensor) -> Tensor:
    """Each parent's mean (K, d), exact for a constant variable."""
    return in_blocks(lambda clouds: clouds[:, 0] + (clouds - clouds[:, :1]).mean(1), samples)


def fingerprint(samples: Tensor) -> Tensor:
    """A few numbers that tell one draw from another, even with the same means."""
    return samples.detach()[:, :_PROBE_ROWS].clone()


def require_same_draw(found: Tensor, expected: Tensor) -> None:
    if not torch.allclose(found, expected, rtol=_SAME_DRAW, atol=_SAME_DRAW * float(expected.abs().mean())):
        raise OtherSamplesError(
            "The gradient of so large a lattice steps the process again, and it gave other samples. Change the "
            "process's parameters or mode only after the backward pass."
        )


def _total(parts: Any) -> Any:
    """The sum of all the entries of nested tensors."""
    return parts.sum() if isinstance(parts, Tensor) else sum(map(_total, parts or ()))


def strata(nodes: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Systematic resampling's marks in (0, 1), shuffled so that their order says nothing to the next Sobol points."""
    offsets = random.uniform(_STRATUM_MARGIN, 1 - _STRATUM_MARGIN, (nodes, 1))
    return random.permuted((np.arange(count) + offsets) / count, axis=1)


def draw_patterns(
    problem: Problem, nodes: Tensor, plan: TransportPlan, count: int, random: np.random.Generator
) -> Tensor:
    """Per node, `count` numbers among all K L samples, drawn in proportion to the assignments: (n, count)."""
    mass = (plan.share * problem.weights[:, None, None]).flatten()
    entries = (mass > _LEAST_MASS).nonzero()[:, 0]
    owners, order = plan.index.flatten()[entries].sort(stable=True)
    entries = entries[order]
    totals = group_sums(mass[entries, None], owners, len(nodes))[:, 0]
    running = running_sum(mass[entries] / totals[owners])  # rises by 1 over each node that has samples

    marks = torch.from_numpy(strata(len(nodes), count, random)).to(mass.device) + ((totals > 0).cumsum(0) - 1)[:, None]
    chosen = entries[torch.searchsorted(running, marks).clamp_max(len(entries) - 1)] // plan.index.shape[2]
    for node in as_numbers((totals == 0).nonzero()[:, 0]):  # reached only by the last correction
        chosen[node] = ((problem.samples - nodes[node]) @ problem.metric_root).square().sum(2).argmin()
    return chosen
