"""`AugmentedLagrangian`, the default solver. The package's docstring states its method."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.quantization.coordinates import FramedProblem
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import TOLERANCE, Problem, arc_scale, is_inside
from torchlattice.quantization.solution import Solution, SolverHistory, make_solution, start_nodes
from torchlattice.quantization.solvers.base import Aims, Draft, Solver
from torchlattice.quantization.solvers.exact import exact_solution
from torchlattice.quantization.solvers.lagrangian import schedules
from torchlattice.quantization.solvers.lagrangian.annealing import Annealing, Ending
from torchlattice.quantization.solvers.lagrangian.batch import solve_together
from torchlattice.quantization.solvers.lagrangian.finish import NAME, NEGLIGIBLE_ARC, anneal_and_finish
from torchlattice.quantization.solvers.lagrangian.kernels.base import MakeKernel
from torchlattice.quantization.solvers.lagrangian.kernels.dense import DenseKernel
from torchlattice.quantization.solvers.lagrangian.newton import coarsened, polished
from torchlattice.quantization.solvers.lagrangian.search import Search
from torchlattice.quantization.solvers.lagrangian.starts import begin_search, planned, runners
from torchlattice.runtime.precision import has_full_float32

_LATTICE_PLAN_WIDTH = 2  # nodes that share a sample; a lattice uses its plan only to pass hidden states on


@dataclass(frozen=True)
class AugmentedLagrangian(Solver):
    """The default solver, which places one stage's nodes by annealed descent with a multiplier for each forward.

    Make one only to change a setting, and pass it as `solver`. It is the only built-in solver that takes a
    `temperature`. The status of its solution is `"converged"` when the end of a search could be made exact, and
    `"stalled"` when none could, in which case the nodes are feasible but may be far from the best.

    Args:
        kernel: The code that runs the search.

            - `"fused"` is compiled by Numba on first use and then cached. It is multi-threaded, runs only on the CPU in
              float32, and takes a time that hardly depends on the number of nodes.
            - `"torch"` runs on any device, and is made for a GPU. It measures the distance from every sample to every
              node.
            - `"auto"` takes the fused kernel where it can run, and the torch kernel elsewhere.

        dtype: The precision of the search, `"float32"` or `"float64"`. The last correction and the result are always
            float64.

    Raises:
        InputError: If a setting is unknown. Solving raises it if `"fused"` meets a GPU or `"float64"`.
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
        history = SolverHistory()
        make_kernel = self._kernel(problem.samples.device)
        framed = FramedProblem(problem)
        if (exact := exact_solution(framed, nodes, NAME)) is not None:
            return history.close_with(exact)
        solutions: list[Solution] = []
        starts = planned(framed, nodes, random, has_start=start is not None)
        for annealing, schedule, samples in runners(framed, nodes, start_nodes(start), starts, make_kernel, history):
            best = min((float(each.objective) for each in solutions), default=math.inf)
            solution = anneal_and_finish(problem, annealing, schedule, samples, best)
            if solution is not None or not solutions:
                solutions.append(solution or self._fallback(problem, annealing.search))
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
        history = SolverHistory()
        framed = FramedProblem(coarsened(problem))
        if framed.frame.rank == 0:
            return self.solve(problem, nodes, start, random)
        search = begin_search(framed, nodes, start_nodes(start), random, self._kernel(problem.samples.device))
        Annealing(problem, search, random, history=history).cool_to(temperature, has_start=start is not None)
        return history.close_with(polished(problem, search, temperature))

    def solve_together(
        self, batch: Problem, nodes: int, temperature: float, random: Callable[[], np.random.Generator]
    ) -> Iterator[tuple[Tensor, Solution]]:
        """One search for all the problems that need no special care."""
        if all(getattr(type(self), name) is getattr(AugmentedLagrangian, name) for name in ("solve", "solve_smoothed")):
            yield from solve_together(batch, nodes, temperature, random, self._kernel(batch.samples.device))

    def runs_compiled(self, device: torch.device) -> bool:
        """Wherever the fused kernel would run."""
        return type(self).solve is AugmentedLagrangian.solve and self._can_fuse(device) and self.kernel != "torch"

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

        def plan(ending: Ending, kept: Tensor) -> TransportPlan:
            return search.plan(search.samples, ending.numbers[kept], ending.temperature, _LATTICE_PLAN_WIDTH)

        negligible = NEGLIGIBLE_ARC * arc_scale(len(problem.forwards), nodes)
        for ending in annealing.endings(schedules.for_lattice(start is not None, nodes), negligible):
            yield Draft(ending.nodes, ending.transitions, partial(plan, ending), stretch)
        yield Draft.of(self._fallback(problem, search), stretch)

    def _fallback(self, problem: Problem, search: Search) -> Solution:
        """A feasible solution, however poor, for when no ending could be made exact."""
        return replace(self.complete(problem, search.frame.leave(search.nodes), "stalled"), solver=NAME)

    def _can_fuse(self, device: torch.device) -> bool:
        return device.type == "cpu" and self.dtype == "float32"

    def _kernel(self, device: torch.device) -> MakeKernel:
        possible = self._can_fuse(device)
        if self.kernel == "fused" and not possible:
            raise InputError('The fused kernel runs only in float32 on the CPU. Use kernel="auto".')
        if possible and self.kernel != "torch":
            from torchlattice.quantization.solvers.lagrangian.kernels.fused import (
                FusedKernel,  # Numba is slow to import
            )

            return FusedKernel
        # The user may have let float32 products round to ten bits or fewer, on which the search would end far off.
        dtype = getattr(torch, self.dtype) if has_full_float32(device) else torch.float64
        # Haste only slows a CPU, so there it is kept for those who ask for the torch kernel to see a GPU's work.
        return partial(DenseKernel, dtype=dtype, may_hurry=device.type != "cpu" or self.kernel == "torch")


def _if_feasible(problem: Problem, earlier: Solution) -> Solution | None:
    """An earlier solution as a solution of this problem, if it is one."""
    nodes, transitions, plan = earlier.nodes.detach(), earlier.transitions.detach(), earlier._plan.detach()
    if plan.share.shape[:2] != problem.samples.shape[:2] or plan.share.device != problem.samples.device:
        return None
    if problem.residual(nodes, transitions) > TOLERANCE or not bool(is_inside(problem, nodes)):
        return None
    return make_solution(problem, nodes, plan, earlier.status, NAME, transitions=transitions)
