"""Coordinates in which a stage problem is well conditioned, whatever its units."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchlattice.stage.problem import Problem

_FLAT = 5e-13  # a direction with less spread, as a share of the variables' sizes, is rounding


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def matrix_power(matrix: Tensor, power: float, least: float = 1e-300, most: float = 1e300) -> Tensor:
    """Powers of symmetric matrices, with their eigenvalues first held between `least` and `most`."""
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(least, most)[..., None, :] ** power @ axes.mT


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates on the r directions in which the data vary. Constant and dependent variables drop out."""

    centre: Tensor  # (d,)
    into: Tensor  # (d, r)
    back: Tensor  # (r, d)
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
        into, back = (axes / problem.size).T / spread, spread[:, None] * axes * problem.size
        return Frame(centre, into, back, problem.lower, problem.upper)

    @staticmethod
    def principal(problem: Problem, points: Tensor) -> "Frame":
        """The frame along the principal axes of `points` in which distance is the problem's, up to a factor."""
        frame = Frame.whitening(problem, points)
        if frame.rank == 0:
            return frame
        turn, spread, _ = torch.linalg.svd(frame.back @ problem.root, full_matrices=False)
        turned = replace(frame, into=frame.into @ turn, back=turn.T @ frame.back)
        return turned.rescaled((spread / spread[0]).clamp_min(1e-9))

    @staticmethod
    def metric(problem: Problem, unit: float) -> "Frame":
        """All d directions, with the problem's distance over `unit`."""
        centre, into = problem.weights @ problem.forwards, problem.root / unit
        return Frame(centre, into, torch.linalg.inv(into), problem.lower, problem.upper)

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
    def walls(self) -> tuple[Tensor, Tensor, Tensor]:
        """The bounds, as least <= points @ normals <= most with normals (r, b) of unit length."""
        length = self.back.norm(dim=0)
        real = (self.lower.isfinite() | self.upper.isfinite()) & (length > 0)
        least, most = ((bound - self.centre)[real] / length[real] for bound in (self.lower, self.upper))
        return self.back[:, real] / length[real], least, most

    def touching(self, points: Tensor) -> Tensor:
        """Which bounds each point is on or past, (N, b)."""
        normals, least, most = self.walls
        heights = points @ normals
        return (heights <= least + 1e-12) | (heights >= most - 1e-12)

    def free(self, held: Tensor) -> Tensor | None:
        """Projectors (N, r, r) on the moves along the `held` bounds, or None if there are none."""
        if not bool(held.any()):
            return None
        normals = self.walls[0]
        return identity(self.rank, normals) - normals @ torch.linalg.pinv(normals * held[:, None], rtol=1e-9)

    def confine(self, points: Tensor) -> Tensor:
        """Move the points that are past a bound onto it."""
        normals, least, most = self.walls
        goal = (points @ normals).clamp(least, most)
        held = torch.zeros_like(goal, dtype=torch.bool)
        for _ in range(len(least)):
            heights = points @ normals
            crossed = ((heights < least) | (heights > most)) & ~held
            if not bool(crossed.any()):
                break
            goal, held = torch.where(crossed, heights.clamp(least, most), goal), held | crossed
            points = points + ((goal - heights)[:, None] @ torch.linalg.pinv(normals * held[:, None], rtol=1e-9))[:, 0]
        return points
