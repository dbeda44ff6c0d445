"""The solver interface: all that `quantize`, `Quantizer` and `build` ask of a solver.

A solver must have `solve`. Everything else here has a default that rests on `solve`, and that the default solver
replaces with something faster.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol, get_args

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.quantization.coordinates import Frame, FramedProblem
from torchlattice.quantization.feasibility.enclosing import feasible_nodes
from torchlattice.quantization.feasibility.restoration import nodes_in_use
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import Problem, require_feasible, tensors_of
from torchlattice.quantization.programs.assignment import best_plan
from torchlattice.quantization.solution import Solution, SolverHistory, Status, make_solution, without_spare_nodes
from torchlattice.runtime.torch_internals import changes_in_place
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.inputs import as_tensor, require_finite

# A stretch's update costs a whole solve here, so a second is made only for a gap in variance of more than this share.
_SOLVES_PER_STRETCH = 2
_GAP_WORTH_A_SOLVE = 0.2


class SampleStretch(Protocol):
    """Samples that follow the nodes: `construction/variance.py` widens them until the nodes have the right variance."""

    @property
    def added(self) -> Tensor:
        """The covariance that the stretch adds, (d, d), in the user's units."""

    def samples(self, count: int | None = None) -> Tensor:
        """The samples to solve for now, (K, L, r), or the first `count`: in the frame, and centred on the forwards."""

    def update(self, nodes: Tensor, transitions: Arcs) -> Tensor:
        """Learn from nodes in the frame, and return the share of the variance that they lack."""


class Aims(NamedTuple):
    """What a lattice wants of a stage besides its forwards. A solver may fall short: a last correction follows."""

    min_probability: float = 0.0  # of a node
    stretch: Callable[[Frame, Tensor], SampleStretch] | None = None  # from a frame and the centred samples in it


class Draft(NamedTuple):
    """Nodes and transitions that hold the forwards at least nearly."""

    nodes: Tensor
    transitions: Arcs
    plan: Callable[[Tensor], TransportPlan]  # the assignments to the nodes that have these numbers
    stretch: SampleStretch | None

    @staticmethod
    def of(solution: Solution, stretch: SampleStretch | None) -> "Draft":
        nodes, transitions, numbers = nodes_in_use(solution.nodes, Arcs.of(solution.transitions))

        def plan(kept: Tensor) -> TransportPlan:
            return TransportPlan.from_dense(solution.assignments[..., numbers[kept]])

        return Draft(nodes, transitions, plan, stretch)


class Solver(ABC):
    """The base class of the methods that place one stage's nodes. To write your own, subclass it and define `solve`.

    Pass an instance as the `solver` of `quantize`, `Quantizer`, `build` or `from_paths`. Those add the gradients and,
    for a lattice, the matching of the variance, and they refuse a result that breaks a constraint. The solver's public
    attributes are its settings. They appear in its `repr`, which a lattice records.

    `solve` and `complete` are the interface that later releases keep. The other members serve the built-in solvers, and
    may change.

    Example:
        >>> import torchlattice as tl
        >>> class RandomSamples(tl.Solver):
        ...     def solve(self, problem, nodes, start, random):
        ...         points = problem.samples.flatten(0, 1)
        ...         return self.complete(problem, points[random.permutation(len(points))[:nodes]])
        >>> solution = tl.quantize([[[0.0], [2.0], [8.0], [10.0]]], nodes=3, solver=RandomSamples())
        >>> solution.solver, round((solution.transitions @ solution.nodes).item(), 6)
        ('RandomSamples', 5.0)
    """

    # A stage with few parents, such as the first, gets up to 2 to this power times the usual samples for each.
    sample_doublings: ClassVar[int] = 2

    @abstractmethod
    def solve(
        self, problem: Problem, nodes: int, start: Solution | Tensor | None, random: np.random.Generator
    ) -> Solution:
        """Choose the nodes for one problem. The usual last line is `return self.complete(problem, found)`.

        The library calls this method. `build` may do so up to four times for one stage, with no `start`, on samples
        that it widens to match the model's variance.

        Args:
            problem: The `Problem`, with its samples, forwards, weights, metric and bounds. It is detached, since the
                caller differentiates the result however it was found. The solver may use autograd for its own ends.
            nodes: The most nodes to use.
            start: The `Solution` or the nodes (n, d) that `quantize` was given as `start`, or None. It need not be
                feasible, and may be ignored.
            random: A NumPy generator. Draw from nothing else, so that the same seed gives the same solution.

        Returns:
            A `Solution` of this very problem, with at most `nodes` nodes.
        """

    def complete(self, problem: Problem, found: Any, status: Status = "converged") -> Solution:
        """Turn the nodes that a solver has found into a solution that holds every constraint.

        Where the nodes do not surround every forward, they are pushed outwards until they do. The samples are then
        assigned optimally, and nodes that nothing reaches are dropped.

        Args:
            problem: The `Problem` that `solve` was given.
            found: The nodes (n, d) in the user's units, as a tensor, an array or nested lists.
            status: Why the solver stopped, which is `"converged"`, `"stalled"` or `"iteration_limit"`.

        Returns:
            A `Solution` with at most n nodes, whose `solver` is the name of this class.

        Raises:
            InputError: If `problem` is not a `Problem`, `found` has another shape or is not finite, or `status` is
                unknown.
            InfeasibleError: If n nodes within the bounds are too few to surround the forwards.
            ConvergenceError: If the result still breaks a constraint.
        """
        history = SolverHistory()
        if not isinstance(problem, Problem):
            raise InputError(f"complete takes the problem first, and then the nodes; got a {type(problem).__name__}.")
        if status not in get_args(Status):
            raise InputError(f"status must be one of {', '.join(get_args(Status))}; got {status!r}.")
        name = type(self).__name__
        nodes = checked_nodes(found, problem, f"The nodes from {name}")
        nodes, transitions = feasible_nodes(problem, nodes)
        nodes, plan = without_spare_nodes(problem, nodes, best_plan(problem, nodes, transitions))
        return history.close_with(make_solution(problem, nodes, plan, status, name))

    def solve_smoothed(
        self,
        problem: Problem,
        nodes: int,
        start: Solution | Tensor | None,
        random: np.random.Generator,
        temperature: float,
    ) -> Solution:
        """Solve the problem whose assignments are soft, for `quantize(temperature=...)`."""
        raise InputError("Only AugmentedLagrangian() takes a temperature. Leave out the solver or the temperature.")

    def solve_together(
        self, batch: Problem, nodes: int, temperature: float, random: Callable[[], np.random.Generator]
    ) -> Iterator[tuple[Tensor, Solution]]:
        """Solve problems of a batch at once. Yield the numbers of some, and their solutions as one with a batch axis.

        `Quantizer` solves the others one by one. `random` makes the generator that each problem would get alone.
        """
        return iter(())

    def runs_compiled(self, device: torch.device) -> bool:
        """Whether its drafts list their arcs when large, and a stage in one variable may be solved by intervals."""
        return False

    def drafts(
        self, framed: FramedProblem, nodes: int, start: Tensor | None, random: np.random.Generator, aims: Aims
    ) -> Iterator[Draft]:
        """Drafts of one stage of a lattice, the best first. The last holds the forwards exactly, as a fallback.

        This default knows the solver only by `solve`. It leaves the least probability to the last correction, and does
        not pass `start` on, since that is a guess that suits only a solver that anneals.
        """
        problem, frame = framed.problem, framed.frame
        stretch = aims.stretch and aims.stretch(frame, framed.samples - framed.forwards[:, None])
        for _ in range(_SOLVES_PER_STRETCH):
            if stretch is not None:
                problem = replace(problem, samples=problem.forwards[:, None] + stretch.samples() @ frame.back)
            solution = checked_solve(self, problem, nodes, None, random)
            gap = 0.0 if stretch is None else stretch.update(frame.enter(solution.nodes), Arcs.of(solution.transitions))
            if float(gap) < _GAP_WORTH_A_SOLVE:
                break
        yield Draft.of(solution, stretch)

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"


def checked_solve(
    solver: Solver, problem: Problem, nodes: int, start: Solution | Tensor | None, random: np.random.Generator
) -> Solution:
    """Call a solver, which may be a user's, and refuse a result that does not solve this problem."""
    name = type(solver).__name__
    remedy = "End it with `return self.complete(problem, found)`, where `found` are your nodes (n, d)."
    changes = list(map(changes_in_place, tensors_of(problem)))
    with torch.enable_grad():  # for a solver that descends by autograd; the problem itself is detached
        solution = solver.solve(problem, nodes, start, random)
    if list(map(changes_in_place, tensors_of(problem))) != changes:
        raise InputError(f"{name}.solve changed the problem's tensors in place. Let it work on copies.")
    if not isinstance(solution, Solution):
        raise InputError(f"{name}.solve returned a {type(solution).__name__}, not a Solution. {remedy}")
    if not _same(solution._problem, problem):
        raise InputError(f"{name}.solve returned the solution of another problem. {remedy}")
    if len(solution.nodes) > nodes:
        raise InputError(f"{name}.solve returned {len(solution.nodes)} nodes, but may use at most {nodes}.")
    require_feasible(problem, solution.nodes, solution.transitions, name)
    return solution


def checked_nodes(value: Any, problem: Problem, name: str) -> Tensor:
    nodes = as_tensor(value, name, problem.samples.device).detach()
    dim = problem.samples.shape[2]
    if nodes.ndim != 2 or len(nodes) == 0 or nodes.shape[1] != dim:
        raise InputError(f"{name} must have shape (n, {dim}), a row for each node; got shape {tuple(nodes.shape)}.")
    require_finite(nodes, name, ("node", "variable"))
    return nodes


def _same(one: Problem, other: Problem) -> bool:
    pairs = zip(tensors_of(one), tensors_of(other), strict=True)
    return one is other or all(a.device == b.device and torch.equal(a, b) for a, b in pairs)
