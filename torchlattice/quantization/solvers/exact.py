"""The case that needs no search: with no more distinct samples than nodes, the samples themselves are the best nodes.

It keeps a binomial tree or a constant process exact.
"""

import torch
from torch import Tensor

from torchlattice.quantization.coordinates import FramedProblem
from torchlattice.quantization.kmeans import first_of_each
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import TOLERANCE, recentred_samples
from torchlattice.quantization.solution import Solution, make_solution

_ROUNDING = 1e-12  # a sample that is past a bound by less than this share of its size is on it


def exact_solution(framed: FramedProblem, count: int, solver: str = "exact") -> Solution | None:
    """The distinct samples as nodes; None if there are more than `count`, or if one is out of bounds."""
    problem = framed.problem
    if (found := _distinct(framed, count)) is None:
        return None
    distinct, which = found
    order = distinct[:, 0].argsort(stable=True)
    nodes = distinct[order].clamp(problem.lower, problem.upper)
    index = order.argsort()[which][..., None]
    plan = TransportPlan(index, nodes.new_ones(index.shape), len(nodes))
    inside = torch.allclose(nodes, distinct[order], rtol=_ROUNDING, atol=0)
    if not inside or problem.residual(nodes, plan.transitions()) > TOLERANCE:
        return None
    return make_solution(problem, nodes, plan, "converged", solver, shifts=torch.zeros_like(problem.forwards))


def _distinct(framed: FramedProblem, count: int) -> tuple[Tensor, Tensor] | None:
    """The distinct samples, in the user's units, and each sample's number among them, if there are at most `count`."""
    shape = framed.samples.shape[:2]
    if framed.frame.rank == 0:
        return framed.problem.forwards[:1], framed.samples.new_zeros(shape, dtype=torch.int64)
    points = framed.samples.flatten(0, 1)
    for rows in (points[: 2 * count + 1], points):  # the first few settle it for continuous samples
        order, new = first_of_each(rows)
        if int(new.sum()) > count:
            return None
    which = torch.empty_like(order).scatter_(0, order, new.cumsum(0) - 1)
    return recentred_samples(framed.problem).flatten(0, 1)[order[new]], which.view(shape)
