"""Changes of coordinates that make a stage problem well conditioned, whatever its units.

A `Frame` turns the axes and drops the directions in which nothing varies; the default solver and the restoration work
in one. `Units` only moves and scales each variable, so that the bounds stay a box; the paper's solvers use those.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.problem import Problem, recentred_samples
from torchlattice.tensors.linalg import TINY, identity, pairs_per_block, weighted

_FLAT = 5e-13  # a direction with less spread, as a share of the variables' sizes, is rounding
_NARROWEST = 1e-9  # of the widest direction; a narrower one is widened to this, so that the frame stays invertible
_ON_BOUND = 1e-12  # a point this close to a bound, in the frame, is on it
_PARALLEL = 1e-9  # bounds whose normals differ by less are one bound
_PROBE = 1e-6  # a step that is long enough to leave a bound, and too short to reach another


class Bounds(NamedTuple):
    """The bounds, as least <= points @ normals <= most. There are b = d of them, or none if no variable has any."""

    normals: Tensor  # (..., r, b), of unit length
    least: Tensor  # (..., 1, b)
    most: Tensor  # (..., 1, b)


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates on the r directions in which the data vary. Constant and dependent variables drop out.

    Points are (..., N, d) in the user's units, and (..., N, r) in the frame. The problems of a batch must have one r.
    """

    centre: Tensor  # (..., 1, d)
    into: Tensor  # (..., d, r): from a vector in the user's units to one in the frame
    back: Tensor  # (..., r, d): the way back
    lower: Tensor  # (d,), in the user's units
    upper: Tensor
    is_bounded: bool

    @staticmethod
    def whitening(problem: Problem, points: Tensor) -> "Frame":
        """The frame in which `points` and the forwards have unit spread in every direction."""
        centre, spread, axes = _spreads(problem, points)
        rank = int((spread > _FLAT).sum(-1).max())
        spread, axes = spread[..., :rank, None].clamp_min(_FLAT), axes[..., :rank, :]
        size = problem.size[..., None, :]
        into, back = (axes / size / spread).mT, spread * axes * size
        return Frame(centre, into, back, problem.lower, problem.upper, problem._is_bounded)

    @staticmethod
    def principal(problem: Problem, points: Tensor) -> "Frame":
        """The frame along the principal axes of `points` in which distance is the problem's, up to a factor."""
        frame = Frame.whitening(problem, points)
        if frame.rank == 0:
            return frame
        rotation, spread, _ = torch.linalg.svd(frame.back @ problem.metric_root, full_matrices=False)
        rotated = replace(frame, into=frame.into @ rotation, back=rotation.mT @ frame.back)
        return rotated.rescaled((spread / spread[..., :1]).clamp_min(_NARROWEST))

    @staticmethod
    def metric(problem: Problem, unit: Tensor) -> "Frame":
        """The frame on all d directions in which distance is the problem's, divided by `unit`."""
        into = problem.metric_root / unit[..., None, None]
        centre = weighted(problem.weights, problem.forwards)[..., None, :]
        return Frame(centre, into, torch.linalg.inv_ex(into).inverse, problem.lower, problem.upper, problem._is_bounded)

    @property
    def rank(self) -> int:
        return self.back.shape[-2]

    def unit(self, problem: Problem) -> Tensor:
        """The problem's distance over one unit of the first axis."""
        return (self.back[..., 0, :] @ problem.metric_root).norm(dim=-1)

    def enter(self, points: Tensor) -> Tensor:
        return (points - self.centre) @ self.into

    def leave(self, points: Tensor) -> Tensor:
        return (self.centre + points @ self.back).clamp(self.lower, self.upper)

    def rescaled(self, factors: Tensor) -> "Frame":
        return replace(self, into=self.into * factors[..., None, :], back=self.back / factors[..., None])

    def part(self, rows: Tensor) -> "Frame":
        return replace(self, centre=self.centre[rows], into=self.into[rows], back=self.back[rows])

    @cached_property
    def bounds(self) -> Bounds:
        if not self.is_bounded:
            return Bounds(self.back[..., :0], self.centre[..., :0], self.centre[..., :0])
        length = self.back.norm(dim=-2, keepdim=True)
        varies = length > 0  # no move in the frame takes a constant variable across its bound
        least = torch.where(varies, (self.lower - self.centre) / length, -torch.inf)
        most = torch.where(varies, (self.upper - self.centre) / length, torch.inf)
        return Bounds(self.back / length.clamp_min(TINY), least, most)

    def touching(self, points: Tensor) -> Tensor:
        """Which bounds each point is on or past, (..., N, b)."""
        normals, least, most = self.bounds
        heights = points @ normals
        return (heights <= least + _ON_BOUND) | (heights >= most - _ON_BOUND)

    def blocking(self, points: Tensor, moves: Tensor) -> Tensor:
        """Which bounds each point is on, and would cross by its move, (..., N, b)."""
        probe = _PROBE * torch.nn.functional.normalize(moves, dim=-1, eps=TINY)
        return self.touching(points) & self.touching(points + probe)

    def free_moves(self, active: Tensor) -> Tensor | None:
        """Projectors (..., N, r, r) on the moves that stay on the `active` bounds, or None if none is active."""
        if not (self.is_bounded and bool(active.any())):
            return None
        return identity(self.rank, self.back) - self.bounds.normals[..., None, :, :] @ self._inverse_normals(active)

    def confine(self, points: Tensor) -> Tensor:
        """Move the points that are past a bound onto it."""
        normals, least, most = self.bounds
        goal = (points @ normals).clamp(least, most)
        active = torch.zeros_like(goal, dtype=torch.bool)
        for _ in range(least.shape[-1]):  # the normals are not orthogonal, so a move onto one bound can cross another
            heights = points @ normals
            crossed = ((heights < least) | (heights > most)) & ~active
            if not bool(crossed.any()):
                break
            goal = torch.where(crossed, heights.clamp(least, most), goal)
            active = active | crossed
            points = points + ((goal - heights)[..., None, :] @ self._inverse_normals(active))[..., 0, :]
        return points

    def _inverse_normals(self, active: Tensor) -> Tensor:
        return torch.linalg.pinv(self.bounds.normals[..., None, :, :] * active[..., None, :], rtol=_PARALLEL)


def ranks(problem: Problem) -> Tensor:
    """Per problem, the number of directions in which its data vary."""
    return (_spreads(problem, recentred_samples(problem).flatten(-3, -2))[1] > _FLAT).sum(-1)


def _spreads(problem: Problem, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The centre, and the falling spreads along the principal axes, as shares of the variables' sizes."""
    first = problem.forwards[..., :1, :]
    centre = first + weighted(problem.weights, problem.forwards - first)[..., None, :]
    size = problem.size[..., None, :]

    # QR keeps the small directions, which squaring into a covariance would lose. Many points go in runs, for the cache.
    runs = points.split(max(pairs_per_block(points.device) // points.shape[-1], 1), -2)
    parts = ((run - centre) / (size * points.shape[-2] ** 0.5) for run in runs)
    factors = parts if len(runs) == 1 else (torch.linalg.qr(part, mode="r").R for part in parts)
    scaled = torch.cat([*factors, (problem.forwards - centre) / (size * problem.forwards.shape[-2] ** 0.5)], -2)
    _, spread, axes = torch.linalg.svd(torch.linalg.qr(scaled, mode="r").R, full_matrices=False)
    return centre, spread, axes * scaled.any(-2, keepdim=True)


class FramedProblem:
    """A problem in its principal frame, with each parent's samples recentred on its forward."""

    def __init__(self, problem: Problem) -> None:
        points = recentred_samples(problem).flatten(-3, -2)
        self.problem = problem
        self.frame = Frame.principal(problem, points)
        self.samples = self.frame.enter(points).unflatten(-2, problem.samples.shape[-3:-1])  # (..., K, L, r)
        self.forwards = self.frame.enter(problem.forwards)  # (..., K, r)


class Units(NamedTuple):
    """Coordinates in which the metric has a unit diagonal."""

    origin: Tensor  # (d,)
    factor: Tensor  # (d,)
    metric: Tensor  # (d, d), the identity unless the scale was a full matrix

    @staticmethod
    def of(problem: Problem) -> "Units":
        factor = problem.metric_root.detach().norm(dim=1)
        root = problem.metric_root / factor[:, None]
        return Units(problem.forwards.detach().mean(0), factor, root @ root.T)

    def scaled(self, values: Tensor) -> Tensor:
        return (values - self.origin) * self.factor

    def unscaled(self, values: Tensor) -> Tensor:
        return values / self.factor + self.origin
