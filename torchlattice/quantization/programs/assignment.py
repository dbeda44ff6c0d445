"""The assignment step: the best assignments for fixed nodes. It is the paper's linear program (8)-(9).

The program falls apart into one for each parent, with d constraints besides the samples' own. A basic solution
therefore splits at most d samples, and no general LP solver is needed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.plan import Plan
from torchlattice.quantization.problem import TOLERANCE, Problem
from torchlattice.quantization.programs.dual_simplex import Bases, dual_simplex
from torchlattice.tensors.inputs import random_source

_BLOCK = 2**20  # entries of the K x L x n costs that are held at once
_TIE_BREAK = 1e-11  # noise in the costs, as a share of a cloud's variance, so that pivots cannot cycle


class Assignment(NamedTuple):
    """Rows of `plan` and `shifts` mean something only where `solved` is true."""

    plan: Plan  # splits at most d samples of each parent
    shifts: Tensor  # (K, d), the duals in the user's units: sample f goes to the node nearest to f + shift
    solved: Tensor  # (K,)
    infeasible: Tensor  # (K,), the forward is outside the nodes' hull; neither is true if rounding defeated the method


def assign(problem: Problem, nodes: Tensor) -> Assignment:
    """Solve every parent's program exactly."""
    parents, count, _ = problem.samples.shape
    noise = torch.from_numpy(random_source(0).random((count, len(nodes)))).to(nodes.device)
    # Moving a cloud changes its cost by a constant, and centred clouds have small duals.
    means = problem.samples.mean(1)
    parts = []
    for block in torch.arange(parents, device=nodes.device).split(max(1, _BLOCK // noise.numel())):
        offsets = nodes - problem.forwards[block, None]
        clouds = (problem.samples[block] - means[block, None]) @ problem.metric_root
        targets = offsets @ problem.metric_root
        lengths = targets.square().sum(2)
        variance = clouds.square().sum(2).mean(1) + lengths.amin(1)
        costs = torch.baddbmm(lengths[:, None], clouds, targets.mT, alpha=-2)
        costs.addcmul_(noise, variance[:, None, None], value=_TIE_BREAK)
        parts.append(dual_simplex(costs, offsets / problem.size))
    bases = Bases(**{name: torch.cat([getattr(part, name) for part in parts]) for name in vars(parts[0])})

    plan = _plan(bases, len(nodes))
    errors = ((plan.transitions() @ nodes - problem.forwards) / problem.size).abs().amax(1)
    inverse = torch.linalg.inv(problem.metric_root)
    shifts = problem.forwards - means + (bases.duals / problem.size / 2) @ inverse.T @ inverse
    return Assignment(plan, shifts, (errors <= TOLERANCE / 2) & ~bases.infeasible, bases.infeasible)


def best_plan(problem: Problem, nodes: Tensor, transitions: Tensor) -> Plan:
    """The best assignments for nodes that `transitions` prove feasible. Those stand in where rounding defeats it."""
    assignment = assign(problem, nodes)
    if bool(assignment.solved.all()):
        return assignment.plan
    return assignment.plan.rerouted(torch.where(assignment.solved[:, None], assignment.plan.transitions(), transitions))


def _plan(bases: Bases, nodes: int) -> Plan:
    count = bases.keys.shape[1]
    owns = torch.arange(count, device=bases.keys.device)[:, None] == bases.samples[:, None]
    extra = torch.where(owns, bases.shares.clamp_min(0)[:, None], 0.0)
    share = torch.cat([(1 - extra.sum(2, keepdim=True)).clamp_min(0), extra], 2)
    index = torch.cat([bases.keys[..., None], bases.arcs[:, None].expand(extra.shape)], 2)
    return Plan(index, share / share.sum(2, keepdim=True), nodes)
