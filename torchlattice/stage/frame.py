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
    """A power of a symmetric matrix, with its eigenvalues first held between `least` and `most`."""
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(least, most) ** power @ axes.T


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

    def confine(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        """Move points inside the bounds. If any is then on one, also return projectors on the moves left to each."""
        normals, least, most = self.walls
        heights = points @ normals
        touching = (heights <= least + 1e-12) | (heights >= most - 1e-12)
        if not bool(touching.any()):
            return points, None
        goal = heights.clamp(least, most)
        for _ in range(len(least)):
            inverse = torch.linalg.pinv(normals * touching[:, None], rtol=1e-9)
            points = points + ((goal - heights)[:, None] @ inverse)[:, 0]
            heights = points @ normals
            crossed = ((heights < least) | (heights > most)) & ~touching
            if not bool(crossed.any()):
                break
            goal, touching = torch.where(crossed, heights.clamp(least, most), goal), touching | crossed
        return points, identity(self.rank, points) - normals @ inverse
