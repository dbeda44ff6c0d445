"""Descent on the nodes of the smoothed problem, one round of the augmented Lagrangian at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.stage.frame import Frame, identity
from torchlattice.stage.smoothed.quasi_newton import Memory
from torchlattice.stage.smoothed.shifts import Kernel, Shifted

_WHOLE = 128  # node coordinates; up to here the preconditioner is one dense matrix


class Round(NamedTuple):
    """Lengths are in units of the root distortion per direction."""

    temperature: float
    slack: float
    iterations: int
    tolerance: float  # on the value's fall per iteration, as a share of the distortion
    samples_per_node: float = float("inf")


class _Point(NamedTuple):
    nodes: Tensor
    found: Shifted
    value: float
    gradient: Tensor  # half of it
    excess: Tensor  # (n, b): how far past each bound, counting the bound's multiplier


def search_weights(weights: Tensor) -> Tensor:
    """A parent of no weight still has its forward to hold, and its multiplier must stay finite."""
    floored = weights.clamp_min(1e-3 / len(weights))
    return floored / floored.sum()


class Search:
    """Holds the nodes and the multipliers, in a frame whose unit is the root distortion per direction."""

    found: Shifted
    kernel: Kernel
    multipliers: Tensor  # the last shifts for which the nodes were stationary

    def __init__(
        self,
        frame: Frame,
        samples: Tensor,
        forwards: Tensor,
        weights: Tensor,
        nodes: Tensor,
        make_kernel: Callable[[Tensor], Kernel],
    ) -> None:
        """`samples` are centred on their `forwards`. Early rounds use only the first of them."""
        self.frame, self.samples, self.forwards, self.nodes = frame, samples, forwards, nodes
        self.weights = search_weights(weights)
        self._firmness = (len(weights) * self.weights).clamp_max(1).sqrt()
        self.shifts = self._anchors = torch.zeros_like(forwards)
        self.mass = nodes.new_full((len(nodes),), 1 / len(nodes))
        self.tolls = torch.zeros_like(self.mass)
        self._forces = nodes.new_zeros(len(nodes), frame.walls[0].shape[1])
        self._walls = torch.ones_like(nodes[:, :1])
        self._last: tuple[_Point, float] | None = None
        self._plenty: float | None = None
        self._make_kernel = make_kernel
        self._loaded: tuple[int, Tensor] | None = None

    def run(self, settings: Round) -> None:
        """Minimise over the nodes, then update the multipliers."""
        self._begin(settings)
        point, memory = self._evaluate(self.nodes, self.shifts), Memory()
        falls = []
        for iteration in range(settings.iterations):
            if iteration % 4 == 0:
                blocks, reach = self._scales(point)
            better = self._step(point, memory.direction(point.gradient, blocks), reach)
            if better is None and len(memory):
                memory = Memory()
                blocks, reach = self._scales(point)
                continue
            if better is not None:
                memory.add(better.nodes - point.nodes, better.gradient - point.gradient)
                falls.append(point.value - better.value)
                point = self._without_runaways(better)
            if better is None or (len(falls) >= 3 and sum(falls[-3:]) < 3 * settings.tolerance * self._distortion):
                break
        # When the nodes can hardly surround the forwards, the multipliers can run away. Then the round is undone.
        error = float((point.found.transitions @ point.nodes - self.forwards).norm(dim=1).max())
        if self._last is not None and not error <= 3 * self._last[1] + 1:
            point, error = self._last
            self._firmness = self._firmness.clamp_min(0.25) * 2
        self._last = point, error
        self.nodes, self.found, self.shifts = point.nodes, point.found, point.found.shifts
        if settings.iterations:
            self.multipliers = self.shifts
        self._anchors, self._forces = self.shifts, self._stiffness * point.excess
        self.mass = self.weights @ self.found.transitions

    def restart(self, nodes: Tensor) -> None:
        """Go on from other nodes, with fresh multipliers."""
        self.nodes, self._last, self._forces = nodes, None, torch.zeros_like(self._forces)
        self.shifts = self._anchors = torch.zeros_like(self.shifts)

    def tighten(self) -> bool:
        """Raise the penalty on each forward and bound that is still far from holding. Say whether there was one."""
        inside, limit = self.frame.confine(self.nodes), 0.03 * self._distortion**0.5
        loose = (self.found.transitions @ self.nodes - self.forwards).norm(dim=1) > limit
        outside = (inside - self.nodes).norm(dim=1, keepdim=True) > limit
        self._firmness = torch.where(loose, self._firmness / 4, self._firmness)
        self._walls = torch.where(outside, 4 * self._walls, self._walls)
        return bool(loose.any() | outside.any())

    def relocate(self, idle: Tensor, random: np.random.Generator, least: float = 0.0) -> None:
        """Put the `idle` nodes to better use: each halves one of the costliest cells that have `least` mass."""
        fit = ~idle & (self.mass >= least)
        cost = torch.where(fit, self.weights @ self.found.cost, -1.0)
        movers = idle.nonzero()[: int(fit.sum()), 0]
        hosts = cost.topk(len(movers)).indices
        spread = self.samples[:, :64].square().mean((0, 1)).sqrt().clamp_max(1)
        step = 0.3 * spread * torch.from_numpy(random.standard_normal((len(movers), len(spread)))).to(spread.device)
        self.nodes = self.nodes.index_copy(0, movers, self.nodes[hosts] + step).index_add(0, hosts, -step)
        self.mass = self.mass.index_copy(0, movers, self.mass[hosts])
        self._forces, self.tolls = self._forces.index_fill(0, movers, 0.0), self.tolls.index_fill(0, movers, 0.0)

    def favour_rare(self, least: float) -> None:
        """Update the multipliers of mass >= least. A negative toll widens a node's cell, which draws it inwards."""
        if bool((self.mass < least).any() | self.tolls.any()) and len(self.nodes) > 1:
            # In an exponential tail, a toll of one squared spacing changes the mass by a factor of about e.
            spacing = torch.cdist(self.nodes, self.nodes).topk(2, largest=False).values[:, 1].square()
            tolls = self.tolls + 0.3 * spacing * (self.mass / least).log().clamp_min(-1)
            self.tolls = torch.maximum(tolls, -0.5 * spacing).clamp_max(0)  # more would swallow the neighbour
            self._plenty = 3 * least

    def _without_runaways(self, point: _Point) -> _Point:
        """Cancel the toll of a node that has ample mass, or it would run inwards and swallow the other cells."""
        if self._plenty is None:
            return point
        runaway = (self.tolls < 0) & (self.weights @ point.found.transitions > self._plenty)
        if not bool(runaway.any()):
            return point
        self.tolls = torch.where(runaway, 0.0, self.tolls)
        return self._evaluate(point.nodes, point.found.shifts)

    def _begin(self, settings: Round) -> None:
        count = self.samples.shape[1]
        wanted = max(settings.samples_per_node * len(self.nodes) * float(self.weights.square().sum()), 64)
        count = count if wanted > 0.7 * count else 1 << round(np.log2(wanted))  # Sobol points come in powers of 2
        if self._loaded is None or self._loaded[0] != count or self._loaded[1] is not self.samples:
            samples = self.samples[:, :count]
            self.kernel = self._make_kernel(samples - samples.mean(1, keepdim=True))
            self._loaded = count, self.samples
            spread = self.weights @ (samples[:, :64].square().mean(1) + self.forwards.square())
            self._distortion = max(float(spread.clamp_max(1).sum()), 1.0)
        self._settings, self._slack = settings, settings.slack * self._firmness
        self._stiffness = self._walls * (self.mass[:, None] + 0.01 / len(self.nodes)) / max(settings.slack, 0.01)

    def _evaluate(self, nodes: Tensor, shifts: Tensor) -> _Point:
        temperature, tolerance = self._settings.temperature, self._settings.tolerance * self._distortion
        targets = nodes - self.forwards[:, None]
        found = self.kernel.solve(targets, self.tolls, shifts, self._anchors, self._slack, temperature, 2.0, tolerance)
        value, gradient = self.weights @ found.value, (self.weights @ found.gradient.flatten(1)).view_as(nodes)
        normals, least, most = self.frame.walls
        excess = self._forces
        if len(least):
            heights = torch.addmm(self._forces / self._stiffness, nodes, normals)
            excess = heights - heights.clamp(least, most)
            forces = self._stiffness * excess
            value, gradient = value + (forces * excess).sum(), torch.addmm(gradient, forces, normals.T)
        return _Point(nodes, found, float(value), gradient, excess)

    def _scales(self, point: _Point) -> tuple[Tensor, Tensor]:
        """Per node, a guess at the inverse Hessian and the longest step.

        A parent whose expected successor hardly responds to its shift is on the hull, and holds its nodes stiffly.
        """
        found, normals = point.found, self.frame.walls[0]
        eye = identity(self.frame.rank, point.nodes)
        rest = eye - found.response
        holds = rest @ torch.linalg.solve_ex(found.response + self._slack[:, None, None] * eye, rest).result
        mass = self.weights @ found.transitions + 1e-4 * self.weights.min()
        blocks = mass[:, None, None] * eye + (normals * (self._stiffness * (point.excess != 0))[:, None]) @ normals.T
        weighted = found.transitions.T * self.weights
        if point.nodes.numel() <= _WHOLE and len(eye) > 1:  # one block for all nodes, which can then turn together
            coupling = torch.einsum("ijk,kab->iajb", weighted[:, None] * found.transitions.T, holds).contiguous()
            coupling.diagonal(dim1=0, dim2=2).add_(blocks.permute(1, 2, 0))
            blocks = coupling.view(1, point.nodes.numel(), -1)
        else:
            blocks += ((weighted * found.transitions.T) @ holds.flatten(1)).view_as(blocks)
        reach = 1 + (self.weights @ found.cost / mass).clamp_min(0).sqrt()
        reach = torch.where(self.tolls < 0, 0.2 * reach, reach)
        return torch.linalg.inv_ex(blocks).inverse, reach[:, None]

    def _step(self, point: _Point, direction: Tensor, reach: Tensor) -> _Point | None:
        """Backtrack to a lower value, if there is one."""
        step = direction * (reach / direction.norm(dim=1, keepdim=True)).clamp_max(1)
        slope = 2 * float((step * point.gradient).sum())
        noise = 0.1 * self._settings.tolerance * self._distortion
        for _ in range(5):
            if not slope < -0.01 * noise:
                break
            trial = self._evaluate(point.nodes + step, point.found.shifts)
            rise = trial.value - point.value
            if rise <= 1e-4 * slope + noise:
                return trial
            shorter = min(max(-slope / (2 * (rise - slope)), 0.1), 0.5) if np.isfinite(rise) else 0.1
            step, slope = shorter * step, shorter * slope
        return None
