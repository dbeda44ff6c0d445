"""Changes of coordinates that make a stage problem well conditioned, whatever its units.

A `Frame` turns the axes and drops the directions in which nothing varies; the default solver and the restoration work
in one. `Units` only moves and scales each variable, so that the bounds stay a box; the paper's solvers use those.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.linalg import TINY, identity
from torchlattice.stage.problem import Problem, recentred_samples

_FLAT = 5e-13  # a direction with less spread, as a share of the variables' sizes, is rounding
_NARROWEST = 1e-9  # of the widest direction; a narrower one is widened to this, so that the frame stays invertible
_ON_BOUND = 1e-12  # a point this close to a bound, in the frame, is on it
_PARALLEL = 1e-9  # bounds whose normals differ by less are one bound
_PROBE = 1e-6  # a step that is long enough to leave a bound, and too short to reach another


class Bounds(NamedTuple):
    """The b bounded variables, as least <= points @ normals <= most."""

    normals: Tensor  # (r, b), of unit length
    least: Tensor  # (b,)
    most: Tensor  # (b,)


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates on the r directions in which the data vary. Constant and dependent variables drop out."""

    centre: Tensor  # (d,)
    into: Tensor  # (d, r): from a vector in the user's units to one in the frame
    back: Tensor  # (r, d): the way back
    lower: Tensor  # (d,), in the user's units
    upper: Tensor

    @staticmethod
    def whitening(problem: Problem, points: Tensor) -> "Frame":
        """The frame in which `points`, (N, d), and the forwards have unit spread in every direction."""
        centre = problem.forwards[0] + problem.weights @ (problem.forwards - problem.forwards[0])
        parts = [(rows - centre) / (problem.size * len(rows) ** 0.5) for rows in (points, problem.forwards)]
        # QR keeps the small directions, which squaring into a covariance would lose.
        _, spread, axes = torch.linalg.svd(torch.linalg.qr(torch.cat(parts), mode="r").R, full_matrices=False)
        varies = torch.stack([part.any(0) for part in parts]).any(0)
        spread, axes = spread[spread > _FLAT], axes[spread > _FLAT] * varies
        into = (axes / problem.size).T / spread
        back = spread[:, None] * axes * problem.size
        return Frame(centre, into, back, problem.lower, problem.upper)

    @staticmethod
    def principal(problem: Problem, points: Tensor) -> "Frame":
        """The frame along the principal axes of `points` in which distance is the problem's, up to a factor."""
        frame = Frame.whitening(problem, points)
        if frame.rank == 0:
            return frame
        rotation, spread, _ = torch.linalg.svd(frame.back @ problem.metric_root, full_matrices=False)
        rotated = replace(frame, into=frame.into @ rotation, back=rotation.T @ frame.back)
        return rotated.rescaled((spread / spread[0]).clamp_min(_NARROWEST))

    @staticmethod
    def metric(problem: Problem, unit: float) -> "Frame":
        """The frame on all d directions in which distance is the problem's, divided by `unit`."""
        into = problem.metric_root / unit
        return Frame(problem.weights @ problem.forwards, into, torch.linalg.inv(into), problem.lower, problem.upper)

    @property
    def rank(self) -> int:
        return len(self.back)

    def enter(self, points: Tensor) -> Tensor:
        return (points - self.centre) @ self.into

    def leave(self, points: Tensor) -> Tensor:
        return (self.centre + points @ self.back).clamp(self.lower, self.upper)

    def rescaled(self, factors: Tensor) -> "Frame":
        return replace(self, into=self.into * factors, back=self.back / factors[:, None])

    @cached_property
    def bounds(self) -> Bounds:
        length = self.back.norm(dim=0)
        real = (self.lower.isfinite() | self.upper.isfinite()) & (length > 0)
        least, most = ((bound - self.centre)[real] / length[real] for bound in (self.lower, self.upper))
        return Bounds(self.back[:, real] / length[real], least, most)

    def touching(self, points: Tensor) -> Tensor:
        """Which bounds each point is on or past, (N, b)."""
        normals, least, most = self.bounds
        heights = points @ normals
        return (heights <= least + _ON_BOUND) | (heights >= most - _ON_BOUND)

    def blocking(self, points: Tensor, moves: Tensor) -> Tensor:
        """Which bounds each point is on, and would cross by its move, (N, b)."""
        probe = _PROBE * torch.nn.functional.normalize(moves, dim=1, eps=TINY)
        return self.touching(points) & self.touching(points + probe)

    def free_moves(self, active: Tensor) -> Tensor | None:
        """Projectors (N, r, r) on the moves that stay on the `active` bounds (N, b), or None if none is active."""
        if not bool(active.any()):
            return None
        return identity(self.rank, self.back) - self.bounds.normals @ self._inverse_normals(active)

    def confine(self, points: Tensor) -> Tensor:
        """Move the points that are past a bound onto it."""
        normals, least, most = self.bounds
        goal = (points @ normals).clamp(least, most)
        active = torch.zeros_like(goal, dtype=torch.bool)
        for _ in range(len(least)):  # the normals are not orthogonal, so a move onto one bound can cross another
            heights = points @ normals
            crossed = ((heights < least) | (heights > most)) & ~active
            if not bool(crossed.any()):
                break
            goal = torch.where(crossed, heights.clamp(least, most), goal)
            active = active | crossed
            points = points + ((goal - heights)[:, None] @ self._inverse_normals(active))[:, 0]
        return points

    def _inverse_normals(self, active: Tensor) -> Tensor:
        return torch.linalg.pinv(self.bounds.normals * active[:, None], rtol=_PARALLEL)


class FramedProblem:
    """A problem in its principal frame, with each parent's samples recentred on its forward."""

    def __init__(self, problem: Problem) -> None:
        samples = recentred_samples(problem)
        self.problem = problem
        self.frame = Frame.principal(problem, samples.flatten(0, 1))
        self.samples = self.frame.enter(samples)  # (K, L, r)
        self.forwards = self.frame.enter(problem.forwards)  # (K, r)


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
