"""The assignment step: the best assignments for fixed nodes. It is the paper's linear program (8)-(9).

The program falls apart into one for each parent, with d constraints besides the samples' own. A basic solution
therefore splits at most d samples, and no general LP solver is needed.

A batched dual simplex method solves them. The program of one parent is

    minimise sum_ji c_ji g_ji   such that  g >= 0,  sum_i g_ji = 1,  sum_ji g_ji F_i = 0.

Its dual maximises sum_j min_i (c_ji - y . F_i) over y in R^d. A basis is a cheapest "key" node for each sample
and d more arcs, each of which ties with its sample's key; so it is a d x d matrix, with columns F_arc - F_key.
A pivot frees one tie and follows that edge to the dual's peak, re-keying every sample on the way. The number of
pivots therefore hardly grows with the number of samples.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.batches import part_of, with_part
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import TOLERANCE, Problem
from torchlattice.tensors.inputs import random_source
from torchlattice.tensors.linalg import identity
from torchlattice.tensors.sums import running_sum

_BLOCK = 2**20  # entries of the K x L x n costs that are held at once
_TIE_BREAK = 1e-11  # noise in the costs, as a share of a cloud's variance, so that pivots cannot cycle

# These three are distances between nodes, which come in units of each variable's size.
_ACCURACY = 1e-14  # the forward error at which a basis counts as feasible
_LEVEL = 3e-14  # nodes whose heights differ by less are level, and no pivot is made between them
_SLACK = 2e-12  # a forward this far outside the hull is on its boundary
_NUDGE = 1e-15  # the least by which such a forward is drawn inwards
_PIVOTS_PER_VARIABLE = 100  # a guard against cycling: a program that needs more is reported as unsolved
_LEAST_GAP = 1e-200  # stands in for a reduced cost of zero, in a divisor


class Assignment(NamedTuple):
    """Rows of `plan` and `shifts` mean something only where `solved` is true."""

    plan: TransportPlan  # splits at most d samples of each parent
    shifts: Tensor  # (K, d), the duals in the user's units: sample f goes to the node nearest to f + shift
    solved: Tensor  # (K,)
    infeasible: Tensor  # (K,), the forward is outside the nodes' hull; neither is true if rounding defeated the method


@dataclass
class Bases:
    """The state of B programs."""

    keys: Tensor  # (B, L), nodes
    samples: Tensor  # (B, d), each extra arc's sample, or -1 while the slot holds an artificial variable
    arcs: Tensor  # (B, d), each extra arc's node
    shares: Tensor  # (B, d)
    duals: Tensor  # (B, d)
    targets: Tensor  # (B, d), the forward: 0, but for moves within the slack
    infeasible: Tensor  # (B,)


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


def best_plan(problem: Problem, nodes: Tensor, transitions: Tensor) -> TransportPlan:
    """The best assignments for nodes that `transitions` prove feasible. Those stand in where rounding defeats it."""
    assignment = assign(problem, nodes)
    if bool(assignment.solved.all()):
        return assignment.plan
    return assignment.plan.rerouted(torch.where(assignment.solved[:, None], assignment.plan.transitions(), transitions))


def _plan(bases: Bases, nodes: int) -> TransportPlan:
    count = bases.keys.shape[1]
    owns = torch.arange(count, device=bases.keys.device)[:, None] == bases.samples[:, None]
    extra = torch.where(owns, bases.shares.clamp_min(0)[:, None], 0.0)
    share = torch.cat([(1 - extra.sum(2, keepdim=True)).clamp_min(0), extra], 2)
    index = torch.cat([bases.keys[..., None], bases.arcs[:, None].expand(extra.shape)], 2)
    return TransportPlan(index, share / share.sum(2, keepdim=True), nodes)


def dual_simplex(costs: Tensor, nodes: Tensor) -> Bases:
    """Optimal bases for costs (B, L, n) without ties and nodes (B, n, d) measured from the forward."""
    batch, dim = len(costs), nodes.shape[2]
    keys = costs.argmin(2)
    result = Bases(
        keys,
        keys.new_full((batch, dim), -1),
        keys.new_zeros(batch, dim),
        nodes.new_zeros(batch, dim),
        nodes.new_zeros(batch, dim),
        nodes.new_zeros(batch, dim),
        keys.new_zeros(batch, dtype=torch.bool),
    )
    working = torch.arange(batch, device=costs.device)
    scratch = costs.new_empty(2, *costs.shape)  # fresh memory for every pivot would cost more than the arithmetic
    for _ in range(_PIVOTS_PER_VARIABLE * (dim + 2)):
        bases = part_of(result, working)
        finished = _pivot(bases, costs, nodes, scratch[:, : len(costs)])
        result = with_part(result, working, bases)
        if bool(finished.all()):
            break
        if bool(finished.any()):
            working, costs, nodes = working[~finished], costs[~finished], nodes[~finished]
    return result


def _pivot(bases: Bases, costs: Tensor, nodes: Tensor, scratch: Tensor) -> Tensor:
    """Improve each basis in place. Return which are optimal, proved infeasible, or lost in rounding."""
    count, dim = costs.shape[1], nodes.shape[2]
    leaving, direction, slope, optimal = _leaving(bases, nodes)
    heights = (nodes @ direction[..., None])[..., 0]
    length = direction.abs().sum(1)
    beyond = (direction * bases.targets).sum(1) - heights.amax(1)
    bases.infeasible = ~optimal & (beyond > _SLACK * length)
    finished = optimal | bases.infeasible | (bases.targets.abs().amax(1) > _SLACK)

    # When a key leaves, the extra arc of its sample takes over, and that arc's slot is the one that falls free.
    batch = torch.arange(len(costs), device=costs.device)
    slot = leaving % dim
    keys, samples = bases.keys.clone(), bases.samples.clone()
    swaps = (leaving >= dim).nonzero()[:, 0]
    keys[swaps, samples[swaps, slot[swaps]]] = bases.arcs[swaps, slot[swaps]]
    samples[batch, slot] = -1
    split = keys.new_zeros(len(keys), count + 1, dtype=torch.bool).scatter_(1, samples + 1, True)[:, 1:]

    prices = (nodes @ bases.duals[..., None])[..., 0]
    margins = _LEVEL * length[:, None] * (1 + nodes.abs().amax(2))
    reduced = torch.sub(costs, prices[:, None], out=scratch[0])
    step, sample, node, keys = _line_search(reduced, heights, margins, keys, split, slope, scratch[1])
    samples[batch, slot] = sample

    moved = ~finished & step.isfinite()
    bases.keys[moved], bases.samples[moved] = keys[moved], samples[moved]
    bases.arcs[batch[moved], slot[moved]] = node[moved]
    bases.duals[moved] += step[moved, None] * direction[moved]
    # With nothing to enter, the forward is outside the hull by rounding: draw it in, ever faster.
    stuck = ~finished & ~moved
    inwards = slope / count / length + _NUDGE + bases.targets.abs().amax(1) / 4
    bases.targets[stuck] -= (direction.sign() * inwards[:, None])[stuck]
    return finished


def _leaving(bases: Bases, nodes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Solve for the shares and choose the steepest edge: the variable, the direction, the slope, and 'none left'.

    Variables 0..d-1 are the extra arcs, and d..2d-1 the keys of their samples.
    """
    count, dim = bases.keys.shape[1], nodes.shape[2]
    batch = torch.arange(len(nodes), device=nodes.device)
    eye = identity(dim, nodes)
    real = bases.samples >= 0
    keys = bases.keys.gather(1, bases.samples.clamp_min(0))
    columns = torch.where(real[..., None], nodes[batch[:, None], bases.arcs] - nodes[batch[:, None], keys], eye)
    sent = nodes.new_zeros(nodes.shape[:2]).scatter_add_(1, bases.keys, nodes.new_ones(()).expand(bases.keys.shape))
    lacking = count * bases.targets - (sent[:, None] @ nodes)[:, 0]
    bases.shares = torch.linalg.solve_ex(columns.mT, lacking).result

    signs = torch.where(real, -1.0, bases.shares.sign())
    together = ((bases.samples[..., None] == bases.samples[:, None]) & real[..., None]).to(nodes.dtype)
    excess = torch.cat([signs * bases.shares, (together @ bases.shares[..., None])[..., 0] - 1], 1)
    directions = torch.linalg.solve_ex(columns, torch.cat([eye * signs[:, None], together], 2)).result
    broken = excess * columns.abs().amax(2).repeat(1, 2) > _ACCURACY * count
    spread = (nodes @ directions).std(1, correction=0) + _LEVEL * directions.abs().sum(1)
    leaving = torch.where(broken, excess / spread, -1.0).argmax(1)
    return leaving, directions[batch, :, leaving], excess[batch, leaving], ~broken.any(1)


def _line_search(
    reduced: Tensor, heights: Tensor, margins: Tensor, keys: Tensor, split: Tensor, slope: Tensor, scratch: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Follow `reduced - step * heights` to the dual's peak: the step, the entering sample and node, the new keys.

    Each time a sample switches to a higher node, the slope drops by the difference in height. A `split` sample
    cannot switch without losing its tie, so it ends the search. The step is infinite where nothing can switch.
    """
    count = keys.shape[1]
    batch = torch.arange(len(keys), device=keys.device)
    times, targets, drops = _next_switch(reduced, heights[:, None], margins[:, None], keys, scratch)
    drops = torch.where(split, math.inf, drops)
    rounds = [(times, targets, drops)]
    limit = times.gather(1, _peak(times, drops, slope)[1][:, None])
    limit = torch.where((drops.where(times <= limit, 0.0).sum(1) < slope)[:, None], math.inf, limit)

    # Samples that switch before that first estimate of the peak may switch again.
    rows, samples = ((times < limit) & ~split).nonzero().unbind(1)
    while len(rows):
        later = _next_switch(reduced[rows, samples], heights[rows], margins[rows], targets[rows, samples])
        time = torch.maximum(later[0], times[rows, samples].nextafter(limit[rows, 0]))
        early = time < limit[rows, 0]
        rows, samples = rows[early], samples[early]
        times, targets, drops = torch.full_like(times, math.inf), torch.zeros_like(targets), torch.zeros_like(drops)
        times[rows, samples] = time[early]
        targets[rows, samples] = later[1][early]
        drops[rows, samples] = later[2][early]
        rounds.append((times, targets, drops))

    times, targets, drops = (torch.cat(parts, 1) for parts in zip(*rounds, strict=True))
    passed, entering = _peak(times.where(times <= limit, math.inf), drops, slope)
    for switched, target in zip(passed.split(count, 1), targets.split(count, 1), strict=True):
        keys = torch.where(switched, target, keys)
    return times[batch, entering], entering % count, targets[batch, entering], keys


def _next_switch(
    reduced: Tensor, heights: Tensor, margins: Tensor, keys: Tensor, scratch: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """When each sample next leaves its key, for which node, and how much higher that node is.

    `reduced` loses each sample's cost at its key, which changes no comparison.
    """
    keys = keys[..., None]
    levels = heights.expand(reduced.shape)
    own = levels.gather(-1, keys)
    gaps = reduced.sub_(reduced.gather(-1, keys)).clamp_min_(_LEAST_GAP)
    urgency, targets = torch.sub(heights - margins, own, out=scratch).div_(gaps).max(-1, keepdim=True)
    rise = levels.gather(-1, targets) - own
    return torch.where(urgency > 0, gaps.gather(-1, targets) / rise, math.inf)[..., 0], targets[..., 0], rise[..., 0]


def _peak(times: Tensor, drops: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """The switches that are passed (a mask), and the one that uses up the slope, or else the last."""
    finite = times.isfinite().sum(1, keepdim=True)
    order = times.topk(max(int(finite.max()), 1), largest=False).indices
    position = torch.arange(order.shape[1], device=times.device)
    falls = drops.gather(1, order).clamp_min(0).fmin(2 * slope[:, None])  # finite, and past the slope where they were
    passed = (running_sum(falls) < slope[:, None]) & (position < finite - 1)
    mask = torch.zeros_like(times, dtype=torch.bool).scatter_(1, order, passed)
    return mask, order.gather(1, passed.sum(1, keepdim=True))[:, 0]
