"""The default solver: an augmented Lagrangian on a smoothed assignment. `stage.smoothed` states its subproblem."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.stage.problem import TOLERANCE, Problem
from torchlattice.stage.restore import Restoration
from torchlattice.stage.smoothed import finishing
from torchlattice.stage.smoothed.dense import DenseKernel
from torchlattice.stage.smoothed.newton import polished, rounded
from torchlattice.stage.smoothed.search import Round, Search
from torchlattice.stage.smoothed.shifts import Kernel
from torchlattice.stage.smoothed.starting import Setting
from torchlattice.stage.solution import Iterate, Solution, Status, make_solution
from torchlattice.stage.solvers.base import Solver

_ROUNDS = (
    Round(0.8, 1.0, 25, 3e-4, 150),
    Round(0.5, 0.1, 25, 1e-4, 250),
    Round(0.25, 0.03, 25, 1e-4, 500),
    Round(0.12, 0.01, 20, 5e-5),
    Round(0.06, 0.005, 12, 5e-5),
    Round(0.03, 0.002, 8, 5e-5),
)
_QUENCH = (
    Round(0.15, 0.05, 20, 2e-4),
    Round(0.04, 0.005, 20, 1e-4),
    Round(0.005, 0.001, 20, 1e-5),
    Round(0.005, 0.0003, 0, 1e-8),
)
_TIGHTENING, _REPEATS = Round(0.12, 0.005, 40, 1e-5), 8
_EFFORT = 3e6  # sample-node pairs; smaller problems get more rounds, and much smaller ones more starts
_STARTS = 6


@dataclass(frozen=True)
class AugmentedLagrangian(Solver):
    """The default solver.

    `kernel` is "fused" (compiled, CPU and float32 only), "torch", or "auto" for the fused one where it applies.
    `dtype` is the precision of the search. The finish is always in float64.
    """

    kernel: str = "auto"
    dtype: str = "float32"

    def __post_init__(self) -> None:
        for name, choices in (("kernel", ("auto", "fused", "torch")), ("dtype", ("float32", "float64"))):
            if getattr(self, name) not in choices:
                raise InputError(f"Unknown {name} {getattr(self, name)!r}. Choose one of {', '.join(choices)}.")

    def _kernel(self, device: torch.device) -> Callable[[Tensor], Kernel]:
        possible = device.type == "cpu" and self.dtype == "float32"
        if self.kernel == "fused" and not possible:
            raise InputError('The fused kernel runs only in float32 on the CPU. Use kernel="auto".')
        if possible and self.kernel != "torch":
            from torchlattice.stage.smoothed.fused import FusedKernel

            return FusedKernel
        return partial(DenseKernel, dtype=getattr(torch, self.dtype))

    def _solve(
        self, problem: Problem, nodes: int, start: Solution | Tensor | None, random: np.random.Generator
    ) -> Solution:
        began, make_kernel = time.perf_counter(), self._kernel(problem.samples.device)
        setting = Setting(problem)
        if (exact := setting.exact(nodes)) is not None:
            return _closed(exact, [], began)
        parents, count, _ = problem.samples.shape
        starts = 1 if start is not None else min(max(int(0.4 * _EFFORT / (parents * count * nodes)), 1), _STARTS)
        guess = start.nodes.detach() if isinstance(start, Solution) else start
        # Early rounds take the first samples, and the user's may be sorted.
        order = torch.from_numpy(random.permutation(count)).to(problem.samples.device)
        history: list[Iterate] = []
        solutions = []
        for attempt in range(starts):
            # Annealing leads every start into the same few basins. With few samples a node, others can be better.
            quenched = attempt > 0 and parents * count < 50 * nodes
            if quenched:
                guess = (setting.separate if attempt % 2 and nodes >= parents else setting.scattered)(nodes, random)
            search = setting.search(nodes, guess, random, make_kernel)
            centred, search.samples = search.samples, search.samples[:, order]
            rounds = _QUENCH if quenched else _schedule(search, warm=guess is not None)
            for settings in _until_tight(rounds, search):
                if settings.iterations and settings is not rounds[0]:
                    search.relocate((search.found.transitions < 0.2 / count).all(0), random)
                search.run(settings)
                history.append(_progress(problem, search, began))
            solutions.append(_finish(problem, search, centred, rounds[-1]))
        if isinstance(start, Solution) and (kept := _as_it_is(problem, start)) is not None:
            solutions.append(kept)
        return _closed(min(solutions, key=lambda solution: float(solution.objective)), history, began)

    def _solve_smoothed(
        self,
        problem: Problem,
        nodes: int,
        start: Solution | Tensor | None,
        random: np.random.Generator,
        temperature: float,
    ) -> Solution:
        """The optimum of the smoothed problem, to rounding, so that it is a smooth function of the data."""
        began, setting = time.perf_counter(), Setting(rounded(problem))
        if setting.frame.rank == 0:
            return self._solve(problem, nodes, start, random)
        guess = start.nodes.detach() if isinstance(start, Solution) else start
        search = setting.search(nodes, guess, random, self._kernel(problem.samples.device))
        least = temperature / float((search.frame.back[0] @ problem.root).square().sum())
        history = []
        cooling = [settings for settings in _ROUNDS[0 if guess is None else 2 :] if settings.temperature > least]
        for settings in (*cooling, Round(least, 0.05, 40, 1e-5), Round(least, 0.003, 60, 1e-6)):
            search.run(settings)
            history.append(_progress(problem, search, began))
        return _closed(polished(problem, search, temperature), history, began)


def _schedule(search: Search, warm: bool) -> Sequence[Round]:
    rounds = list(_ROUNDS[2:] if warm else _ROUNDS)
    parents, count, _ = search.samples.shape
    if parents * count * len(search.nodes) < _EFFORT:
        rounds = [r._replace(iterations=2 * r.iterations, tolerance=r.tolerance / 4) for r in rounds]
        rounds.append(Round(0.01, 0.001, 20, 1e-5))
    return [*rounds, rounds[-1]._replace(slack=rounds[-1].slack / 3, iterations=0, tolerance=1e-8)]


def _until_tight(rounds: Sequence[Round], search: Search) -> Iterator[Round]:
    """The rounds, and more while a constraint is loose, as those of rare or far parents can be."""
    yield from rounds[:-2]
    for _ in range(_REPEATS):
        if not search.tighten():
            break
        yield _TIGHTENING
    yield from rounds[-2:]


def _finish(problem: Problem, search: Search, centred: Tensor, last: Round) -> Solution:
    negligible = finishing.negligible_arc(centred.shape[1])
    nodes, transitions, stay = finishing.tidy(search, negligible)
    found = Restoration(problem, nodes, transitions, mobility=3.0).finish(negligible)
    status: Status = "converged" if found else "stalled"
    if found is None:
        found = finishing.rescue(problem, search, last, negligible)
        stay = torch.arange(len(search.nodes), device=stay.device)
    nodes, transitions, used = finishing.in_use(*found)
    seen = search.nodes[stay[used]] - (search.forwards + search.shifts)[:, None]
    width = min(3 if centred.shape[1] >= 500 else 6, len(nodes))
    plan = search.kernel.plan(centred, seen, last.temperature, width)
    solution = make_solution(problem, nodes, plan.rerouted(transitions), status, "lagrangian", [], transitions)
    return replace(solution, _shifts=search.multipliers @ search.frame.back)


def _as_it_is(problem: Problem, start: Solution) -> Solution | None:
    """An earlier solution as a candidate, if it is feasible here, so that starting from it never loses."""
    nodes, transitions, plan = start.nodes.detach(), start.transitions.detach(), start._plan.detach()
    if plan.share.shape[:2] != problem.samples.shape[:2] or plan.share.device != problem.samples.device:
        return None
    if problem.residual(nodes, transitions) > TOLERANCE or (nodes.clamp(problem.lower, problem.upper) != nodes).any():
        return None
    return make_solution(problem, nodes, plan, start.status, "lagrangian", [], transitions)


def _progress(problem: Problem, search: Search, began: float) -> Iterate:
    """The objective after a round, on the samples that it used."""
    found, frame = search.found, search.frame
    unit = (frame.back[0] @ problem.root).square().sum()
    offset = ((problem.samples.mean(1) - problem.forwards) @ problem.root).square().sum(1)
    residual = problem.residual(frame.leave(search.nodes), found.transitions)
    return Iterate(float(problem.weights @ (unit * found.cost.sum(1) + offset)), residual, time.perf_counter() - began)


def _closed(solution: Solution, history: list[Iterate], began: float) -> Solution:
    last = Iterate(float(solution.objective), solution.residual, time.perf_counter() - began)
    return replace(solution, history=(*history, last))
