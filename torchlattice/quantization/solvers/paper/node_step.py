"""The node step, C of Algorithm 1.1: the best nodes for fixed assignments, which is a quadratic program.

With masses M_i = sum_k w_k P_ki and centroids c_i, it minimises sum_i M_i |(F_i - c_i) R|^2 such that P F = m, within
the bounds. In the variables x_i = sqrt(M_i) (F_i - present F_i) the Hessian is the metric, whatever the masses.
The variables share P, so they are a batch of d programs unless both a full metric and a bound tie them together.
"""

import torch
from torch import Tensor

from torchlattice.quantization.coordinates import Units
from torchlattice.quantization.plan import Plan
from torchlattice.quantization.problem import TOLERANCE, Problem
from torchlattice.quantization.programs.quadratic import Program, solve_by_active_set
from torchlattice.quantization.solvers.paper.qpth_layer import solve_by_qpth
from torchlattice.tensors.linalg import identity

# A lighter node is drawn to its present place by the difference, which keeps the Hessian positive definite.
_LEAST_MASS = 1e-8
_DEPENDENT = 1e-13  # of the largest singular value; a smaller one is rounding, and its row depends on the others


def node_step(problem: Problem, nodes: Tensor, plan: Plan, qp: str) -> tuple[Tensor, str]:
    """The best nodes for a `plan` that `nodes` make feasible, and the back end that found them.

    The result is differentiable in the samples, forwards, weights, metric and shares.
    """
    nodes = nodes.detach()
    units = Units.of(problem)
    transitions = plan.transitions()
    roots = (problem.weights @ transitions).clamp_min(_LEAST_MASS).sqrt()
    sums = plan.average(units.scaled(problem.samples))
    linear = torch.einsum("k,kiv->vi", problem.weights, transitions[..., None] * units.scaled(nodes) - sums) / roots
    lower, upper = (_scaled_bound(bound, nodes, units.factor, roots) for bound in (problem.lower, problem.upper))

    # A forward error within the tolerance stays: chasing it through a nearly singular P would move nodes far.
    errors = problem.forwards - transitions @ nodes
    errors = errors - errors.detach() * (errors.detach().abs() <= TOLERANCE * problem.size)
    mixing = _orthonormalising(transitions.detach() / roots.detach())
    rows = mixing @ (transitions / roots)
    targets = (mixing @ errors * units.factor).T

    dim, count = linear.shape
    apart = Program(identity(count, nodes).expand(dim, -1, -1), linear, rows.expand(dim, -1, -1), targets, lower, upper)
    if int(problem.metric_root.count_nonzero()) == dim:
        moves, used = _solve(apart, qp)
    else:
        # Without bounds the metric does not change the minimum.
        endless = torch.full_like(lower, torch.inf)
        moves, used = _solve(apart._replace(lower=-endless, upper=endless), qp)
        if bool(((moves < lower) | (moves > upper)).any()):
            moves, used = _solve(_joined(apart, units.metric), qp)
    moved = nodes + (moves.reshape(dim, count) / roots).T / units.factor
    return moved.detach().clamp(problem.lower, problem.upper) + (moved - moved.detach()), used


def _solve(program: Program, qp: str) -> tuple[Tensor, str]:
    if qp == "qpth" and (answer := solve_by_qpth(program)) is not None:
        return answer, "qpth"
    return solve_by_active_set(program), "torch"


def _scaled_bound(bound: Tensor, nodes: Tensor, factor: Tensor, roots: Tensor) -> Tensor:
    # Infinities stay out of the product, where they would make the masses' gradients NaN.
    room = ((bound - nodes) * factor).T
    return torch.where(room.isfinite(), room.nan_to_num(0, 0, 0) * roots, room)


def _orthonormalising(matrix: Tensor) -> Tensor:
    """The map (rank, K) that turns the rows of `matrix`, dependent or not, into an orthonormal basis of their span."""
    lengths = matrix.norm(dim=1)
    left, values, _ = torch.linalg.svd(matrix / lengths[:, None], full_matrices=False)
    kept = values > _DEPENDENT * values[0]
    return (left[:, kept] / values[kept]).T / lengths


def _joined(apart: Program, metric: Tensor) -> Program:
    """One program in all n d variables."""
    return Program(
        torch.kron(metric.contiguous(), apart.hessian[0].contiguous())[None],
        (metric @ apart.linear).reshape(1, -1),
        torch.block_diag(*apart.rows)[None],
        *(part.reshape(1, -1) for part in (apart.targets, apart.lower, apart.upper)),
    )
