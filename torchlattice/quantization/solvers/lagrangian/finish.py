"""From a search's endings to the solution of `quantize`, which holds every constraint to rounding."""

from contextlib import suppress

from torch import Tensor

from torchlattice.errors import InfeasibleError
from torchlattice.quantization.feasibility.restoration import Restoration, nodes_in_use, restore
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import Problem
from torchlattice.quantization.programs.assignment import best_plan
from torchlattice.quantization.solution import Solution, make_solution, without_spare_nodes
from torchlattice.quantization.solvers.lagrangian.annealing import Annealing, Ending
from torchlattice.quantization.solvers.lagrangian.schedules import AnnealingSchedule
from torchlattice.quantization.solvers.lagrangian.search import Search

NAME = "lagrangian"
# Smoothing leaves arcs that carry a sliver of one sample, and each would cost an SDDP user a solve.
NEGLIGIBLE_ARC = 1e-4
_NEGLIGIBLE_SAMPLES = 0.05  # with many samples, only arcs that carry less than this much of one are cut
CHEAP_CORRECTION = 0.02  # of the objective; an ending that costs more to make exact was not near an optimum

# The nodes that share a sample in the returned assignments. With many samples the splits hardly count, and memory does.
_PLAN_WIDTH = 6
_NARROW_PLAN_WIDTH = 3
_MANY_SAMPLES = 500


def negligible_arc(samples: int) -> float:
    return min(_NEGLIGIBLE_SAMPLES / samples, NEGLIGIBLE_ARC)


def anneal_and_finish(
    problem: Problem, annealing: Annealing, schedule: AnnealingSchedule, samples: Tensor, to_beat: float
) -> Solution | None:
    """Make endings exact until that is cheap for one, and return the best. `samples` are the search's, unshuffled.

    Making an ending exact only adds to its objective, so one that is already above `to_beat` is left.
    """
    negligible = negligible_arc(samples.shape[1])
    solutions = []
    with suppress(InfeasibleError):  # the caller's fallback raises it again, if there is no solution by then
        for ending in annealing.endings(schedule, negligible):
            if annealing.search.tightened is None and float(annealing.objective()) > to_beat:
                break
            if (solution := _exact(problem, annealing.search, ending, samples, negligible)) is None:
                continue
            solutions.append(solution)
            if float(solution.objective) <= (1 + CHEAP_CORRECTION) * float(annealing.objective()):
                break
            if annealing.search.tightened is None and solution.objective > solutions[0].objective:
                break  # nothing is loose, so further endings have nothing to mend
    return min(solutions, key=lambda solution: float(solution.objective), default=None)


def _exact(problem: Problem, search: Search, ending: Ending, samples: Tensor, negligible: float) -> Solution | None:
    restored = Restoration(problem, ending.nodes, ending.transitions).finish(negligible)
    if restored is None:
        return None
    nodes, arcs, used = nodes_in_use(*restored)
    transitions = arcs.dense()
    if search.tightened is not None:  # some parents were then at a raised temperature, and their shares are blurred
        nodes, transitions, plan = _assigned_exactly(problem, nodes, transitions, negligible)
    else:
        width = min(_NARROW_PLAN_WIDTH if samples.shape[1] >= _MANY_SAMPLES else _PLAN_WIDTH, len(nodes))
        plan = search.plan(samples, ending.numbers[used], ending.temperature, width).rerouted(transitions)
    shifts = search.stationary_shifts @ search.frame.back
    return make_solution(problem, nodes, plan, "converged", NAME, transitions=transitions, shifts=shifts)


def _assigned_exactly(
    problem: Problem, nodes: Tensor, transitions: Tensor, negligible: float
) -> tuple[Tensor, Tensor, TransportPlan]:
    """The linear program's assignments for feasible nodes, without its negligible arcs."""
    plan = best_plan(problem, nodes, transitions)
    nodes, transitions = restore(problem, nodes, plan.transitions(), negligible) or (nodes, transitions)
    plan = plan.rerouted(transitions)
    if bool((transitions > 0).any(0).all()):
        return nodes, transitions, plan
    nodes, plan = without_spare_nodes(problem, nodes, plan)
    return nodes, plan.transitions(), plan
