"""The stage problem: its statement, the checks on a user's arrays, its objective and its test of feasibility.

The nodes of the previous stage are the parents, k = 1..K. Parent k has a weight w_k, a forward m_k, and samples f_kj,
j = 1..L, of where the d variables may go next. We seek nodes F_i, i = 1..n, and assignments g_kji, the share of
sample f_kj that goes to node i. With the equation numbers of Golembiovsky, Denisov and Antonov ("the paper"):

    minimise   sum_k w_k (1/L) sum_j sum_i g_kji |(f_kj - F_i) R|^2     (3)  the distortion
    such that  g >= 0,  lower <= F <= upper                             (4)
               sum_i g_kji = 1                                          (5)
               P_ki = (1/L) sum_j g_kji                                 (6)  the transitions
               sum_i P_ki F_i = m_k                                     (7)  no arbitrage

R R' is the metric, without which (3) would add roubles to percentage points. The paper has equal weights, R = I,
lower = 0 and no division by K L. The solvers rest on three facts:

- The problem is feasible exactly when every forward lies in the convex hull of the nodes.
- Under (7), moving all samples of a parent by one vector changes (3) by a constant. So a solver may first move each
  parent's samples until their mean is its forward.
- For fixed nodes, each parent has a linear program of its own, and (7) has a multiplier s_k in R^d, the shift. The
  optimum sends each sample to the node that is nearest to f_kj + s_k.

The code also uses these words:

    cloud    one parent's samples
    plan     the assignments g, as `plan.py` stores them
    cell     the samples that go to one node
    arc      a transition that is not zero
    mass     a node's probability, p_i = sum_k w_k P_ki
    frame    coordinates without units on the r <= d directions in which the data vary; see `coordinates.py`
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import ConvergenceError, InfeasibleError, InputError
from torchlattice.quantization.plan import TransportPlan
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import first_order
from torchlattice.tensors.inputs import as_bound, as_tensor, per_variable, require_finite
from torchlattice.tensors.linalg import identity, in_blocks, weighted

TOLERANCE = 1e-11  # every returned solution holds its forwards to this share of each variable's size
_ROW_TOLERANCE = 1e-12  # and its rows of transitions sum to 1 within this
_BOUND_ROUNDING = 1e-14  # a forward past a bound by this share of it was meant to be on it
_USUAL_ARCS = 50  # of a parent
_ASYMMETRY = 1e-6  # allowed in a scale matrix, as a correlation: a covariance computed in float32 has as much


@dataclass(frozen=True, eq=False)
class Problem:
    """One stage's task, as `quantize` and `build` hand it to a `Solver`. You meet it only when you write a solver.

    The task is to place nodes (n, d) within the bounds, so that each parent's samples are close to nodes and its
    expected node is its forward. The tensors are already checked, and are float64, on one device and in the user's
    units. A solver must not change them. The constructor takes the attributes in their order, and checks nothing.

    Attributes:
        samples: The L samples (K, L, d) of each of K parents, in d variables.
        forwards: The value (K, d) to which each parent's nodes must average. It is within the bounds, and need not be
            the samples' mean.
        weights: The parents' probabilities (K,). They sum to 1, and some may be 0.
        metric_root: An invertible matrix (d, d). The distance from x to y is the length of `(x - y) @ metric_root`.
        lower: The lower bounds (d,) on the nodes, with minus infinity where there is none.
        upper: The upper bounds (d,), with infinity where there is none.
    """

    # The default solver also holds a batch in one problem, with a first axis on the samples, forwards and weights.
    samples: Tensor
    forwards: Tensor
    weights: Tensor
    metric_root: Tensor
    lower: Tensor
    upper: Tensor

    @cached_property
    def size(self) -> Tensor:
        """Each variable's size (d,), against which forward errors are measured.

        It is the largest absolute forward or the samples' mean distance from their forwards, whichever is larger, and 1
        if both are 0.
        """
        forwards = self.forwards.detach()
        gaps = in_blocks(
            lambda clouds, means: (clouds - means[..., None, :]).abs().mean(-2), self.samples.detach(), forwards
        )
        spread = gaps.mean(-2)
        size = torch.maximum(forwards.abs().amax(-2), spread)
        return torch.where(size > 0, size, 1.0)

    @cached_property
    def _is_bounded(self) -> bool:
        return bool(((self.lower > -math.inf) | (self.upper < math.inf)).any())

    def residual(self, nodes: Tensor, transitions: Tensor) -> float:
        """Measure how far some nodes and transitions are from holding the forwards.

        Args:
            nodes: The nodes' values (n, d).
            transitions: The probability (K, n) of moving from each parent to each node.

        Returns:
            The worst forward error, as a share of its variable's `size`. A solution has at most 1e-11.
        """
        return float(residuals(self, nodes, transitions).max())

    def detach(self) -> "Problem":
        """Cut the problem from its autograd graph.

        Returns:
            The same problem, with tensors that carry no gradients and share their memory with these.
        """
        return Problem(*(tensor.detach() for tensor in tensors_of(self)))


def tensors_of(problem: Problem) -> list[Tensor]:
    return [getattr(problem, field.name) for field in fields(problem)]


def problems_of(batch: Problem, rows: Tensor | slice | int) -> Problem:
    """Some problems of a batch, which share their metric and bounds; or one."""
    return replace(batch, samples=batch.samples[rows], forwards=batch.forwards[rows], weights=batch.weights[rows])


def residuals(problem: Problem, nodes: Tensor, transitions: Tensor | Arcs) -> Tensor:
    """`Problem.residual` for each problem, left on the device."""
    return ((transitions @ nodes - problem.forwards).detach().abs() / problem.size[..., None, :]).amax((-2, -1))


def arc_scale(parents: int, nodes: int) -> float:
    """The factor on what counts as a negligible arc. From few parents to thousands of nodes, every arc is small."""
    return min(_USUAL_ARCS * parents / nodes, 1.0)


def recentred_samples(problem: Problem) -> Tensor:
    """Each parent's samples, moved so that their mean is its forward."""
    return problem.samples + (problem.forwards - problem.samples.mean(-2))[..., None, :]


def recentring_cost(problem: Problem) -> Tensor:
    """The part of the distortion that comes of the gaps between the samples' means and the forwards."""
    gaps = (problem.samples.mean(-2) - problem.forwards) @ problem.metric_root
    return weighted(problem.weights, gaps.square().sum(-1))


def objective(problem: Problem, nodes: Tensor, plan: TransportPlan) -> Tensor:
    """The distortion (3)."""
    return weighted(problem.weights, parent_costs(problem, nodes, plan))


def parent_costs(problem: Problem, nodes: Tensor, plan: TransportPlan) -> Tensor:
    """Each parent's mean squared distance from its samples to their nodes, (..., K)."""
    if not plan.is_dense:
        origin = problem.forwards[..., :1, :].detach()  # so that large levels do not cancel
        return plan.costs(
            (problem.samples - origin[..., None, :]) @ problem.metric_root, (nodes - origin) @ problem.metric_root
        )
    # Measured from the forward, for the same reason.
    samples = (problem.samples - problem.forwards[..., None, :]) @ problem.metric_root
    offsets = (nodes[..., None, :, :] - problem.forwards[..., None, :]) @ problem.metric_root
    moments = plan.average(torch.cat([samples, torch.ones_like(samples[..., :1])], -1))
    cross = (offsets * (moments[..., -1:] * offsets - 2 * moments[..., :-1])).sum((-2, -1))
    return (samples.square().sum(-1).mean(-1) + cross).clamp_min(0)


def is_feasible(problem: Problem, nodes: Tensor, transitions: Tensor | Arcs) -> Tensor:
    """Per problem, whether the point holds all of (4)-(7)."""
    chances = Arcs.of(transitions).chances
    exact = (residuals(problem, nodes, transitions) <= TOLERANCE) & (chances >= 0).all((-2, -1))
    return exact & (_row_errors(chances) <= _ROW_TOLERANCE) & is_inside(problem, nodes)


def require_feasible(problem: Problem, nodes: Tensor, transitions: Tensor | Arcs, solver: str) -> None:
    """Refuse a point that breaks one of (4)-(7). Every solution and every stage of a lattice passes through here."""
    if not bool(is_feasible(problem, nodes, transitions).all()):
        chances, worst = Arcs.of(transitions).chances, float(residuals(problem, nodes, transitions).max())
        broken = "" if bool(is_inside(problem, nodes).all() & (chances >= 0).all()) else ", a bound broken"
        raise ConvergenceError(
            f"The {solver} solver ended at an infeasible point (forward error "
            f"{worst:.1e}, row error {float(_row_errors(chances).max()):.1e}"
            f"{broken}). Try more nodes, another seed or another solver."
        )


def _row_errors(chances: Tensor) -> Tensor:
    return (chances.sum(-1) - 1).abs().amax(-1)


def is_inside(problem: Problem, nodes: Tensor) -> Tensor:
    return ((nodes >= problem.lower) & (nodes <= problem.upper)).all((-2, -1))


def make_problem(
    samples: Any,
    forwards: Any = None,
    weights: Any = None,
    scale: Any = None,
    lower: Any = None,
    upper: Any = None,
) -> Problem:
    """Check a user's arrays and return the problem that they pose."""
    samples = as_tensor(samples, "samples")
    if samples.ndim != 3 or 0 in samples.shape:
        raise InputError(
            f"samples must have shape (parents, samples per parent, variables), none empty; got "
            f"{tuple(samples.shape)}. Add an axis of length 1 for a single parent or a single variable."
        )
    require_finite(samples, "samples", ("parent", "sample", "variable"))
    parents, _, dim = samples.shape
    device = samples.device
    lower = as_bound(lower, "lower", dim, -math.inf, device)
    upper = as_bound(upper, "upper", dim, math.inf, device)
    if bool((lower > upper).any()):
        raise InputError(f"lower {lower.tolist()} exceeds upper {upper.tolist()}. Swap or widen the bounds.")

    forwards = samples.mean(1) if forwards is None else as_tensor(forwards, "forwards", device)
    if forwards.shape != (parents, dim):
        raise InputError(f"forwards must have shape {(parents, dim)}, a row per parent; got {tuple(forwards.shape)}.")
    require_finite(forwards, "forwards", ("parent", "variable"))
    forwards = within_bounds(forwards, lower, upper)
    weights = _weights(weights, parents, device)
    return Problem(samples, forwards, weights, _metric_root(scale, dim, device), lower, upper)


def within_bounds(forwards: Tensor, lower: Tensor, upper: Tensor, names: Sequence[str] = ()) -> Tensor:
    """Refuse a forward outside the bounds. One that is outside by rounding alone moves onto the bound."""
    nearest = forwards.detach().clamp(lower, upper)
    outside = (forwards.detach() - nearest).abs() > _BOUND_ROUNDING * nearest.abs()
    if bool(outside.any()):
        parent, variable = outside.nonzero()[0].tolist()
        raise InfeasibleError(
            f"The forward of parent {parent}, variable {repr(names[variable]) if names else variable}, is "
            f"{forwards[parent, variable].item():.6g}, outside the bounds [{lower[variable].item():.6g}, "
            f"{upper[variable].item():.6g}]. No nodes within them can average to it: widen the bounds or "
            "correct the forward."
        )
    return nearest + first_order(forwards)


def _weights(weights: Any, parents: int, device: torch.device) -> Tensor:
    weights = as_tensor([1.0] * parents if weights is None else weights, "weights", device)
    if weights.shape != (parents,):
        raise InputError(f"weights must have shape {(parents,)}, one per parent; got {tuple(weights.shape)}.")
    require_finite(weights, "weights", ("parent",))
    if bool((weights < 0).any()) or not bool((weights > 0).any()):
        raise InputError("weights must be non-negative and not all zero. Pass the parents' probabilities.")
    return weights / weights.sum()


def _metric_root(scale: Any, dim: int, device: torch.device) -> Tensor:
    """R, from a divisor per variable or from a covariance, whose inverse is then R R'."""
    scale = as_tensor(1.0 if scale is None else scale, "scale", device).detach()
    require_finite(scale, "scale")
    if scale.ndim < 2:
        if bool((scale <= 0).any()):
            raise InputError(f"scale must be positive, since it divides each variable; got {scale.tolist()}.")
        return torch.diag(1 / per_variable(scale, "scale", dim))
    if scale.shape != (dim, dim):
        raise InputError(f"scale must be {dim} divisors or a {dim} x {dim} covariance; got shape {tuple(scale.shape)}.")
    failed = torch.linalg.cholesky_ex(scale).info
    spread = scale.diagonal().abs().sqrt()
    if bool(failed) or bool(((scale - scale.T).abs() > _ASYMMETRY * spread * spread[:, None]).any()):
        raise InputError("A matrix scale must be symmetric and positive definite. Add a little to its diagonal.")
    return inverse_factor(scale)


def inverse_factor(scale: Tensor) -> Tensor:
    """R, such that R R' is the inverse of the positive definite `scale`."""
    factor = torch.linalg.cholesky_ex(scale).L
    return torch.linalg.solve_triangular(factor, identity(len(scale), scale), upper=False).T
