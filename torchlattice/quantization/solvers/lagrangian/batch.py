"""The default solver on a batch of problems at once, for `Quantizer`.

The search, the polish and the last correction are the ones that serve a single problem. What is left out is the care
for special cases: a problem that turns out to need it is handed back, to be solved alone.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.quantization.batches import part_of
from torchlattice.quantization.coordinates import FramedProblem, ranks
from torchlattice.quantization.feasibility.least_change import MOST_FACTORED
from torchlattice.quantization.feasibility.restoration import restore_together
from torchlattice.quantization.plan import TransportPlan, full_soft_plan
from torchlattice.quantization.problem import Problem, is_feasible, objective, problems_of, recentred_samples
from torchlattice.quantization.solution import Solution, make_solution
from torchlattice.quantization.solvers.lagrangian import starts
from torchlattice.quantization.solvers.lagrangian.annealing import Annealing, first_twins
from torchlattice.quantization.solvers.lagrangian.finish import CHEAP_CORRECTION, NAME, negligible_arc
from torchlattice.quantization.solvers.lagrangian.kernels.base import MakeKernel
from torchlattice.quantization.solvers.lagrangian.newton import coarsened, polish
from torchlattice.tensors.linalg import pairs_per_block, rows_of

_BLOCKS_AT_ONCE = 8  # of `pairs_per_block`; a larger batch is taken in parts, to bound the memory
_NEARLY_BEST = 0.005  # of the objective; if a start that needs care is better by more, the problem is solved alone


class _BatchResult(NamedTuple):
    """For each problem, in the user's units."""

    nodes: Tensor
    transitions: Tensor
    assignments: Tensor  # dense; they give these transitions only nearly
    shifts: Tensor
    solved: Tensor


def solve_together(
    batch: Problem, count: int, temperature: float, random: Callable[[], np.random.Generator], make_kernel: MakeKernel
) -> Iterator[tuple[Tensor, Solution]]:
    """Yield the numbers of some problems, and their solutions as one."""
    for rows in _groups(batch, count, random()):
        problems = problems_of(batch, rows)
        if temperature:
            found = _smoothed(problems, count, temperature, random(), make_kernel)
        elif len(rows) > 1:
            found = _cold(problems, count, random(), make_kernel)
        else:  # alone, it gets the very nodes that `quantize` gives, as it does at a temperature
            continue
        solved = (found.solved & is_feasible(problems, found.nodes, found.transitions)).nonzero()[:, 0]
        if len(solved):
            nodes, transitions, assignments, shifts, _ = part_of(found, solved)
            plan = (
                TransportPlan.from_dense(assignments)
                if temperature
                else TransportPlan.from_dense(assignments).rerouted(transitions)
            )
            problems = problems_of(problems, solved)
            solution = make_solution(problems, nodes, plan, "converged", NAME, transitions=transitions, shifts=shifts)
            yield rows[solved], solution


def _groups(batch: Problem, count: int, random: np.random.Generator) -> Iterator[Tensor]:
    """The problems that can share a search: they vary in equally many directions, and have a use for all the nodes."""
    _, parents, samples, dim = batch.samples.shape
    most = _BLOCKS_AT_ONCE * pairs_per_block(batch.samples.device) // (parents * samples * count)
    if most < 2 or count <= min(dim, parents - 1) or parents * dim > MOST_FACTORED:
        return
    directions = ranks(batch) * starts.has_use_for(count, recentred_samples(batch), batch.weights, random)
    for rank in set(directions.tolist()) - {0}:
        yield from (directions == rank).nonzero()[:, 0].split(most)


def _smoothed(
    batch: Problem, count: int, temperature: float, random: np.random.Generator, make_kernel: MakeKernel
) -> _BatchResult:
    search = starts.begin_search(FramedProblem(coarsened(batch)), count, None, random, make_kernel)
    Annealing(batch, search, random).cool_to(temperature, has_start=False)
    nodes, plan, shifts, _ = polish(batch, search, temperature)
    return _BatchResult(nodes, plan.transitions(), plan.share, shifts, nodes.isfinite().all((1, 2)))


def _cold(batch: Problem, count: int, random: np.random.Generator, make_kernel: MakeKernel) -> _BatchResult:
    """Per problem, its best start made exact. All the starts that would race in one problem are searched at once."""
    framed = FramedProblem(batch)
    schedule, racing, _ = starts.planned(framed, count, random)
    guesses = [starts.first_guess(framed, count, own) for own in racing]
    size = len(batch.samples)
    numbers = torch.arange(size, device=batch.samples.device)
    tiled = problems_of(batch, numbers.repeat(len(guesses)))
    search = starts.begin_search(FramedProblem(tiled), count, torch.cat(guesses), random, make_kernel)
    samples = search.shuffle(random)
    annealing = Annealing(tiled, search, random)
    annealing.follow(schedule)

    negligible = negligible_arc(samples.shape[-2])
    nodes, transitions = search.frame.confine(search.nodes), search.inner.transitions.pruned(negligible).dense()
    plain = (first_twins(nodes) == torch.arange(count, device=nodes.device)).all(1) & transitions.any(1).all(1)
    if search.tightened is not None:
        plain &= ~search.tightened | (search.warming() == 1).all(1)
    estimates = annealing.objective().view(-1, size)
    least, which = torch.where(plain.view(-1, size), estimates, torch.inf).min(0)
    rows = which * size + numbers

    frame = search.frame.part(rows)
    nodes, transitions = restore_together(batch, frame.leave(nodes[rows]), transitions[rows], negligible)
    order = nodes[..., 0].argsort(stable=True)
    nodes, transitions = rows_of(nodes, order), rows_of(transitions.mT, order).mT
    offsets = rows_of(search.nodes[rows], order)[:, None] - (search.forwards + search.shifts)[rows, :, None]
    plan = full_soft_plan(samples[rows], offsets, torch.full_like(least, schedule.closing[-1].temperature))
    value = objective(batch, nodes, plan.rerouted(transitions))
    solved = transitions.any(1).all(1) & least.isfinite()
    close = least <= (1 + _NEARLY_BEST) * estimates.amin(0)
    accepted = torch.where(close, (1 + CHEAP_CORRECTION) * least, (1 + _NEARLY_BEST) * estimates.amin(0))
    shifts = search.stationary_shifts[rows] @ frame.back
    return _BatchResult(nodes, transitions, plan.share, shifts, solved & (value <= accepted))
