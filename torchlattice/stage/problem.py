"""The stage problem, checked once.

    minimise   sum_k w_k (1/L) sum_j sum_i g_kji |(f_kj - F_i) R|^2
    such that  g >= 0,  sum_i g_kji = 1,  lower <= F <= upper,  sum_i P_ki F_i = m_k,  P_ki = (1/L) sum_j g_kji

with samples f, forwards m, weights w, nodes F, assignments g, transitions P and R a root of the metric.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InfeasibleError, InputError
from torchlattice.inputs import as_bound, as_tensor, per_variable, require_finite

# Every returned solution holds its forwards to this share of each variable's size.
TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Problem:
    """All float64, on one device and in the user's units."""

    samples: Tensor  # (K, L, d)
    forwards: Tensor  # (K, d)
    weights: Tensor  # (K,), summing to 1; some may be 0
    root: Tensor  # (d, d), invertible; diagonal unless the scale was a full matrix
    lower: Tensor  # (d,), -inf where absent
    upper: Tensor  # (d,), inf where absent

    @cached_property
    def size(self) -> Tensor:
        """What forward errors are measured against: per variable, the largest forward or the samples' spread."""
        forwards = self.forwards.detach()
        spread = (self.samples.detach() - forwards[:, None]).abs().mean((0, 1))
        size = torch.maximum(forwards.abs().amax(0), spread)
        return torch.where(size > 0, size, 1.0)

    def residual(self, nodes: Tensor, transitions: Tensor) -> float:
        """The worst forward error, as a share of its variable's size."""
        return float(((transitions @ nodes - self.forwards).detach().abs() / self.size).max())

    def detach(self) -> "Problem":
        return replace(self, **{name: getattr(self, name).detach() for name in self.__dataclass_fields__})


def make_problem(
    samples: Any,
    forwards: Any = None,
    weights: Any = None,
    scale: Any = None,
    lower: Any = None,
    upper: Any = None,
    names: Sequence[str] = (),
) -> Problem:
    """Check a user's arrays and return the problem that they pose."""
    samples = as_tensor(samples, "samples")
    if samples.ndim != 3 or 0 in samples.shape:
        raise InputError(
            f"samples must have shape (parents, samples per parent, variables), none empty; got "
            f"{tuple(samples.shape)}. Add an axis of length 1 for a single parent or a single variable."
        )
    require_finite(samples, "samples", ("parent", "sample", "variable"), names)
    (parents, _, dim), device = samples.shape, samples.device
    lower, upper = as_bound(lower, "lower", dim, -math.inf, device), as_bound(upper, "upper", dim, math.inf, device)
    if bool((lower > upper).any()):
        raise InputError(f"lower {lower.tolist()} exceeds upper {upper.tolist()}. Swap or widen the bounds.")

    forwards = samples.mean(1) if forwards is None else as_tensor(forwards, "forwards", device)
    if forwards.shape != (parents, dim):
        raise InputError(f"forwards must have shape {(parents, dim)}, a row per parent; got {tuple(forwards.shape)}.")
    require_finite(forwards, "forwards", ("parent", "variable"), names)
    forwards = within_bounds(forwards, lower, upper, names)
    return Problem(samples, forwards, _weights(weights, parents, device), _root(scale, dim, device), lower, upper)


def within_bounds(forwards: Tensor, lower: Tensor, upper: Tensor, names: Sequence[str] = ()) -> Tensor:
    """Refuse a forward outside the bounds. One that is outside by rounding alone moves onto the bound."""
    nearest = forwards.detach().clamp(lower, upper)
    outside = (forwards.detach() - nearest).abs() > 1e-14 * nearest.abs()
    if bool(outside.any()):
        parent, variable = outside.nonzero()[0].tolist()
        raise InfeasibleError(
            f"The forward of parent {parent}, variable {repr(names[variable]) if names else variable}, is "
            f"{forwards[parent, variable].item():.6g}, outside the bounds [{lower[variable].item():.6g}, "
            f"{upper[variable].item():.6g}]. No nodes within them can average to it: widen the bounds or "
            "correct the forward."
        )
    return nearest + (forwards - forwards.detach())


def _weights(weights: Any, parents: int, device: torch.device) -> Tensor:
    weights = as_tensor([1.0] * parents if weights is None else weights, "weights", device)
    if weights.shape != (parents,):
        raise InputError(f"weights must have shape {(parents,)}, one per parent; got {tuple(weights.shape)}.")
    require_finite(weights, "weights", ("parent",))
    if bool((weights < 0).any()) or not bool((weights > 0).any()):
        raise InputError("weights must be non-negative and not all zero. Pass the parents' probabilities.")
    return weights / weights.sum()


def _root(scale: Any, dim: int, device: torch.device) -> Tensor:
    scale = as_tensor(1.0 if scale is None else scale, "scale", device).detach()
    require_finite(scale, "scale")
    if scale.ndim < 2:
        if bool((scale <= 0).any()):
            raise InputError(f"scale must be positive, since it divides each variable; got {scale.tolist()}.")
        return torch.diag(1 / per_variable(scale, "scale", dim))
    if scale.shape != (dim, dim):
        raise InputError(f"scale must be {dim} divisors or a {dim} x {dim} covariance; got shape {tuple(scale.shape)}.")
    factor, failed = torch.linalg.cholesky_ex(scale)
    spread = scale.diagonal().abs().sqrt()
    if bool(failed) or bool(((scale - scale.T).abs() > 1e-6 * spread * spread[:, None]).any()):
        raise InputError("A matrix scale must be symmetric and positive definite. Add a little to its diagonal.")
    identity = torch.eye(dim, dtype=scale.dtype, device=device)
    return torch.linalg.solve_triangular(factor, identity, upper=False).T
