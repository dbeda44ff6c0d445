"""`AugmentedLagrangian`, the default solver. The package's docstring states its method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.stage.coordinates import FramedProblem
from torchlattice.stage.plan import Plan, soft_plan
from torchlattice.stage.problem import TOLERANCE, Problem, is_inside
from torchlattice.stage.solution import History, Solution, make_solution, start_nodes
from torchlattice.stage.solvers.base import Aims, Draft, Solver
from torchlattice.stage.solvers.exact import exact_solution
from torchlattice.stage.solvers.lagrangian import schedules
from torchlattice.stage.solvers.lagrangian.annealing import Annealing, Ending
from torchlattice.stage.solvers.lagrangian.finish import NAME, NEGLIGIBLE_ARC, anneal_and_finish
from torchlattice.stage.solvers.lagrangian.kernels.base import Kernel
from torchlattice.stage.solvers.lagrangian.kernels.dense import DenseKernel
from torchlattice.stage.solvers.lagrangian.newton import coarsened, polished
from torchlattice.stage.solvers.lagrangian.search import Search
from torchlattice.stage.solvers.lagrangian.starts import begin_search, random_own_nodes, random_samples

# Effort, in sample-node pairs. A small problem takes little time whatever is done, so it gets more.
_SMALL = 3_000_000  # under this, more steps in each round
_PAIRS_FOR_STARTS = 1_200_000  # as many starts as fit into this,
_MOST_STARTS = 6  # up to here, where further ones seldom win
_FEW_SAMPLES_PER_NODE = 50  # under this the local optima differ widely, and further starts are quenched

_LATTICE_PLAN_WIDTH = 2  # nodes that share a sample; a lattice uses its plan only to pass hidden states on


@dataclass(frozen=True)
class AugmentedLagrangian(Solver):
    """The default solver: annealed descent on the nodes, with a multiplier for each forward.

    Args:
        kernel: "fused" (compiled, for the CPU and float32), "torch", or "auto" for the fused one where it applies.
        dtype: the precision of the search, "float32" or "float64". The finish is always in float64.
    """

    kernel: str = "auto"
    dtype: str = "float32"

    sample_doublings: ClassVar[int] = 6  # its time follows all the samples, however few the parents

    def __post_init__(self) -> None:
        for name, choices in (("kernel", ("auto", "fused", "torch")), ("dtype", ("float32", "float64"))):
            if getattr(self, name) not in choices:
                raise InputError(f"Unknown {name} {getattr(self, name)!r}. Choose one of {', '.join(choices)}.")

    def solve(
        self, problem: Problem, nodes: int, start: Solution | Tensor | None, random: np.random.Generator
    ) -> Solution:
        """Anneal from one or several starts, make each end exact, and keep the best."""
        history = History()
        make_kernel = self._kernel(problem.samples.device)
        framed = FramedProblem(problem)
        if (exact := exact_solution(framed, nodes, NAME)) is not None:
            return history.close_with(exact)
        parents, count, _ = problem.samples.shape
        pairs = parents * count * nodes
        starts = 1 if start is not None else min(max(_PAIRS_FOR_STARTS // pairs, 1), _MOST_STARTS)
        # Early rounds take the first samples, and the user's may be sorted.
        order = torch.from_numpy(random.permutation(count)).to(problem.samples.device)
        solutions: list[Solution] = []
        for attempt in range(starts):
            guess = start_nodes(start)
            schedule = schedules.for_quantize(has_start=guess is not None, small=pairs < _SMALL)
            if attempt and parents * count < _FEW_SAMPLES_PER_NODE * nodes:
                draw = random_own_nodes if attempt % 2 and nodes >= parents else random_samples
                guess = draw(framed, nodes, random)
                schedule = schedules.for_quench()
            search = begin_search(framed, nodes, guess, random, make_kernel)
            unshuffled = search.samples
            search.samples = unshuffled[:, order]
            annealing = Annealing(problem, search, random, history=history)
            solution = anneal_and_finish(problem, annealing, schedule, unshuffled)
            if solution is not None or not solutions:
                solutions.append(solution or self._fallback(problem, search))
        if isinstance(start, Solution) and (unchanged := _if_feasible(problem, start)) is not None:
            solutions.append(unchanged)  # so that starting from a solution never loses
        return history.close_with(min(solutions, key=lambda solution: float(solution.objective)))

    def solve_smoothed(
        self,
        problem: Problem,
        nodes: int,
        start: Solution | Tensor | None,
        random: np.random.Generator,
        temperature: float,
    ) -> Solution:
        """Anneal down to `temperature`, then polish to rounding, so that the result is smooth in the data."""
        history = History()
        framed = FramedProblem(coarsened(problem))
        if framed.frame.rank == 0:
            return self.solve(problem, nodes, start, random)
        search = begin_search(framed, nodes, start_nodes(start), random, self._kernel(problem.samples.device))
        in_frame = temperature / float((search.frame.back[0] @ problem.metric_root).square().sum())
        Annealing(problem, search, random, history=history).follow(
            schedules.for_temperature(start is not None, in_frame)
        )
        return history.close_with(polished(problem, search, temperature, NAME))

    def drafts(
        self, framed: FramedProblem, nodes: int, start: Tensor | None, random: np.random.Generator, aims: Aims
    ) -> Iterator[Draft]:
        """Anneal once and briefly, and pursue the lattice's aims between the rounds."""
        if type(self).solve is not AugmentedLagrangian.solve:  # a subclass's own `solve` must not be passed over
            yield from super().drafts(framed, nodes, start, random, aims)
            return
        problem = framed.problem
        search = begin_search(framed, nodes, start, random, self._kernel(problem.samples.device))
        stretch = aims.stretch and aims.stretch(search.frame, search.samples)
        annealing = Annealing(problem, search, random, min_probability=aims.min_probability, stretch=stretch)

        def plan(ending: Ending, kept: Tensor) -> Plan:
            chosen = ending.numbers[kept]
            offsets = search.offsets(chosen)
            return soft_plan(search.samples, offsets, ending.temperature, _LATTICE_PLAN_WIDTH, search.charges[chosen])

        for ending in annealing.endings(schedules.for_lattice(has_start=start is not None), NEGLIGIBLE_ARC):
            yield Draft(ending.nodes, ending.transitions, partial(plan, ending), stretch)
        yield Draft.of(self._fallback(problem, search), stretch)

    def _fallback(self, problem: Problem, search: Search) -> Solution:
        """A feasible solution, however poor, for when no ending could be made exact."""
        return replace(self.complete(problem, search.frame.leave(search.nodes), "stalled"), solver=NAME)

    def _kernel(self, device: torch.device) -> Callable[[Tensor], Kernel]:
        possible = device.type == "cpu" and self.dtype == "float32"
        if self.kernel == "fused" and not possible:
            raise InputError('The fused kernel runs only in float32 on the CPU. Use kernel="auto".')
        if possible and self.kernel != "torch":
            from torchlattice.stage.solvers.lagrangian.kernels.fused import FusedKernel  # Numba is slow to import

            return FusedKernel
        return partial(DenseKernel, dtype=getattr(torch, self.dtype))


def _if_feasible(problem: Problem, earlier: Solution) -> Solution | None:
    """An earlier solution as a solution of this problem, if it is one."""
    nodes, transitions, plan = earlier.nodes.detach(), earlier.transitions.detach(), earlier._plan.detach()
    if plan.share.shape[:2] != problem.samples.shape[:2] or plan.share.device != problem.samples.device:
        return None
    if problem.residual(nodes, transitions) > TOLERANCE or not is_inside(problem, nodes):
        return None
    return make_solution(problem, nodes, plan, earlier.status, NAME, transitions=transitions)
