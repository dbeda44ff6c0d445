"""One round of the augmented Lagrangian: descent on the nodes, and then the update of the multipliers.

Three kinds of constraint have multipliers here.

- A forward has its shift. The kernel finds the best shifts for each trial of the nodes.
- A bound has a penalty on the distance past it, and a multiplier that takes the penalty's force over after a round.
- A node's least probability has a charge, which is added to every squared distance to the node. A negative charge
  widens the node's cell.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.linalg import identity
from torchlattice.stage.coordinates import Frame
from torchlattice.stage.solvers.lagrangian.kernels.base import InnerSolution, Kernel
from torchlattice.stage.solvers.lagrangian.lbfgs import Memory
from torchlattice.stage.solvers.lagrangian.schedules import Round

# Lengths are in the search's frame, where a cell's radius is about 1 in each direction.
_LEAST_WEIGHT = 1e-3  # of an equal share; a parent of no weight still has its forward to hold
_FEWEST_SAMPLES = 64  # of a parent, in a round or for an estimate of its spread
_NEARLY_ALL = 0.7  # a round that wants more of the samples takes all, and saves the next the steps to refit them

# The descent.
_PRECONDITIONER_LIFE = 4  # steps; it costs about as much as one
_MOST_COUPLED = 128  # node coordinates; up to here the preconditioner is one dense matrix
_MASS_FLOOR = 1e-4  # of the least weight; keeps the preconditioner finite at a node that nothing reaches
_GAIN_WINDOW = 3  # steps over which the gain is averaged, since a single short step proves nothing
_BACKTRACKS = 5
_SUFFICIENT_DECREASE = 1e-4  # Armijo's rule
_SHORTEST_BACKTRACK = 0.1  # of the step, however bad the trial was
_VALUE_NOISE = 0.1  # of the round's tolerance: the inner maximum is no more exact
_LEAST_SLOPE = 0.01  # of that noise; a step that promises less is not tried, which saves a small problem 7% of its work

# The forwards and the bounds.
_TIGHTENING = 4  # the factor on the penalty of one that is loose
_LONGEST_COLD_SHIFT = 2  # once one was loose, a parent with a longer shift gets a temperature in proportion
_RESTART_PENALTY = 100  # times the usual, or feasible nodes would fall back to where the search was stuck
_BOUND_MASS_FLOOR = 0.01  # of an equal share; a bound must hold even a node that nothing reaches
_LEAST_BOUND_PROXIMAL = 0.01  # a stiffer penalty on the bounds makes the descent zigzag

# Rare and idle nodes.
_SPLIT_DISTANCE = 0.3  # of a cloud's spread, between a relocated node and the middle of the cell that it splits
_CHARGE_STEP = 0.3  # of the change that would just mend an exponential tail; more makes neighbours oscillate
_AMPLE_MASS = 3  # times the least; a node that has this much needs no charge
_CHARGED_REACH = 0.2  # of the usual longest step, since a charged node's gradient grows as it moves inwards


class _Point(NamedTuple):
    nodes: Tensor
    inner: InnerSolution
    value: float
    gradient: Tensor  # half of it
    excess: Tensor  # (n, b): how far past each bound, counting the bound's multiplier


def search_weights(weights: Tensor) -> Tensor:
    """The parents' weights, raised where they are so small that a multiplier would not stay finite."""
    floored = weights.clamp_min(_LEAST_WEIGHT / len(weights))
    return floored / floored.sum()


class Search:
    """The nodes and the multipliers, in a frame whose unit is the root distortion per direction."""

    inner: InnerSolution  # at the nodes, after the last round
    kernel: Kernel
    stationary_shifts: Tensor  # the last for which the nodes were stationary: the solution's multipliers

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
        self.frame = frame
        self.samples = samples
        self.forwards = forwards
        self.weights = search_weights(weights)
        self.nodes = nodes
        self.mass = nodes.new_full((len(nodes),), 1 / len(nodes))
        self.shifts = torch.zeros_like(forwards)
        self.charges = torch.zeros_like(self.mass)
        self._bound_multipliers = nodes.new_zeros(len(nodes), len(frame.bounds.least))
        # A rare parent pulls weakly on the nodes, so its forward gets a higher penalty.
        self._proximal_factors = (len(weights) * self.weights).clamp_max(1).sqrt()
        self._penalty_factors = torch.ones_like(nodes[:, :1])
        self._ample_mass: float | None = None
        self.tightened = False  # whether a constraint has been loose, which marks a problem as hard
        self._make_kernel = make_kernel
        self._loaded: tuple[int, Tensor] | None = None  # how many of which samples the kernel holds

    def run(self, round_: Round) -> None:
        """Minimise over the nodes, then update the multipliers."""
        self._begin(round_)
        point = self._descend(self._evaluate(self.nodes, self.shifts))
        self.nodes = point.nodes
        self.inner = point.inner
        self.mass = self.weights @ point.inner.transitions
        self.shifts = point.inner.shifts
        if round_.iterations:
            self.stationary_shifts = self.shifts
        self._bound_multipliers = self._bound_penalty * point.excess

    def restart(self, nodes: Tensor) -> None:
        """Go on from feasible nodes, with fresh multipliers and with penalties that keep the nodes near feasible."""
        self.nodes = nodes
        self.shifts = torch.zeros_like(self.shifts)
        self._bound_multipliers = torch.zeros_like(self._bound_multipliers)
        self._proximal_factors = len(self.weights) * self.weights / _RESTART_PENALTY  # weight / mu is then equal
        self._penalty_factors = torch.full_like(self._penalty_factors, _RESTART_PENALTY)

    def offsets(self, numbers: Tensor) -> Tensor:
        """The nodes that have these numbers, as each parent's centred samples meet them, (K, n, r)."""
        return self.nodes[numbers] - (self.forwards + self.shifts)[:, None]

    def tighten(self, allowed: float) -> bool:
        """Raise the penalty on each loose forward and bound, and say whether there was one.

        Loose means missed by more than `allowed` times the root distortion.
        """
        limit = allowed * self._unit_distortion**0.5
        loose = (self.inner.transitions @ self.nodes - self.forwards).norm(dim=1) > limit
        outside = (self.frame.confine(self.nodes) - self.nodes).norm(dim=1, keepdim=True) > limit
        self._proximal_factors = torch.where(loose, self._proximal_factors / _TIGHTENING, self._proximal_factors)
        self._penalty_factors = torch.where(outside, _TIGHTENING * self._penalty_factors, self._penalty_factors)
        found = bool(loose.any() | outside.any())
        self.tightened |= found
        return found

    def relocate(self, idle: Tensor, least_host: float, random: np.random.Generator) -> None:
        """Put the `idle` nodes to better use: each splits one of the costliest cells that have `least_host` mass."""
        fit = ~idle & (self.mass >= least_host)
        cost = torch.where(fit, self.weights @ self.inner.cost, -1)
        movers = idle.nonzero()[: int(fit.sum()), 0]
        hosts = cost.topk(len(movers)).indices
        spread = self.samples[:, :_FEWEST_SAMPLES].square().mean((0, 1)).sqrt().clamp_max(1)
        noise = torch.from_numpy(random.standard_normal((len(movers), len(spread)))).to(spread.device)
        step = _SPLIT_DISTANCE * spread * noise
        self.nodes = self.nodes.index_copy(0, movers, self.nodes[hosts] + step).index_add(0, hosts, -step)
        self.mass = self.mass.index_copy(0, movers, self.mass[hosts])
        self._bound_multipliers = self._bound_multipliers.index_fill(0, movers, 0.0)
        self.charges = self.charges.index_fill(0, movers, 0.0)

    def update_charges(self, least: float) -> None:
        """Update the multipliers of mass >= `least`. A wider cell draws its node inwards, to where the mass is."""
        if bool((self.mass < least).any() | self.charges.any()) and len(self.nodes) > 1:
            # In an exponential tail, a charge of one squared spacing changes the mass by a factor of about e.
            spacing = torch.cdist(self.nodes, self.nodes).topk(2, largest=False).values[:, 1].square()
            charges = self.charges + _CHARGE_STEP * spacing * (self.mass / least).log().clamp_min(-1)
            self.charges = torch.maximum(charges, -0.5 * spacing).clamp_max(0)  # more would swallow the neighbour
            self._ample_mass = _AMPLE_MASS * least

    def _begin(self, round_: Round) -> None:
        """Load the round's samples into the kernel, and set its penalties."""
        count = self.samples.shape[1]
        share = float(self.weights.square().sum())  # of the samples that fall to one parent; 1 / K for equal weights
        wanted = max(round_.samples_per_node * len(self.nodes) * share, _FEWEST_SAMPLES)
        if wanted <= _NEARLY_ALL * count:
            count = 1 << round(np.log2(wanted))  # Sobol points are even in powers of 2
        if self._loaded is None or self._loaded[0] != count or self._loaded[1] is not self.samples:
            samples = self.samples[:, :count]
            self.kernel = self._make_kernel(samples - samples.mean(1, keepdim=True))
            self._loaded = count, self.samples
            # The distortion that tolerances refer to: 1 in each direction, or its variance if that is less.
            variances = self.weights @ (samples[:, :_FEWEST_SAMPLES].square().mean(1) + self.forwards.square())
            self._unit_distortion = max(float(variances.clamp_max(1).sum()), 1.0)
        self._round = round_
        self._proximal = round_.proximal * self._proximal_factors
        self._warming = (self.shifts.norm(dim=1) / _LONGEST_COLD_SHIFT).clamp_min(1) if self.tightened else None
        mass = self.mass[:, None] + _BOUND_MASS_FLOOR / len(self.nodes)
        self._bound_penalty = self._penalty_factors * mass / max(round_.proximal, _LEAST_BOUND_PROXIMAL)

    def _descend(self, point: _Point) -> _Point:
        memory = Memory(point.nodes)
        gains = []
        least_gain = _GAIN_WINDOW * self._round.tolerance * self._unit_distortion
        for iteration in range(self._round.iterations):
            if iteration % _PRECONDITIONER_LIFE == 0:
                blocks, reach = self._preconditioner(point)
            better = self._line_search(point, memory.direction(point.gradient, blocks), reach)
            if better is None:
                if not len(memory):
                    break
                memory = Memory(point.nodes)
                blocks, reach = self._preconditioner(point)
                continue
            memory.add(better.nodes - point.nodes, better.gradient - point.gradient)
            gains.append(point.value - better.value)
            point = self._without_needless_charges(better)
            if len(gains) >= _GAIN_WINDOW and sum(gains[-_GAIN_WINDOW:]) < least_gain:
                break
        return point

    def _evaluate(self, nodes: Tensor, guess: Tensor) -> _Point:
        """The augmented Lagrangian at these nodes, with the shifts found from a `guess`."""
        inner = self.kernel.solve(
            offsets=nodes - self.forwards[:, None],
            charges=self.charges,
            shifts=guess,
            previous=self.shifts,
            proximal=self._proximal,
            temperature=self._round.temperature,
            tolerance=self._round.tolerance * self._unit_distortion,
            warming=self._warming,
        )
        value = self.weights @ inner.value
        gradient = (self.weights @ inner.gradient.flatten(1)).view_as(nodes)
        normals, least, most = self.frame.bounds
        excess = self._bound_multipliers
        if len(least):
            heights = torch.addmm(self._bound_multipliers / self._bound_penalty, nodes, normals)
            excess = heights - heights.clamp(least, most)
            forces = self._bound_penalty * excess
            value = value + (forces * excess).sum()
            gradient = torch.addmm(gradient, forces, normals.T)
        return _Point(nodes, inner, float(value), gradient, excess)

    def _preconditioner(self, point: _Point) -> tuple[Tensor, Tensor]:
        """A guess at the inverse Hessian, in blocks, and each node's longest step.

        A node's curvature is its mass, as in Lloyd's method, plus the stiffness with which its parents and bounds hold
        it. A parent whose expected successor hardly responds to its shift is on the hull, and holds its nodes stiffly.
        """
        inner = point.inner
        normals = self.frame.bounds.normals
        eye = identity(self.frame.rank, point.nodes)
        rest = eye - inner.response
        stiffness = rest @ torch.linalg.solve_ex(inner.response + self._proximal[:, None, None] * eye, rest).result
        mass = self.weights @ inner.transitions + _MASS_FLOOR * self.weights.min()
        active_penalty = self._bound_penalty * (point.excess != 0)
        blocks = mass[:, None, None] * eye + (normals * active_penalty[:, None]) @ normals.T
        flows = inner.transitions.T * self.weights
        if point.nodes.numel() <= _MOST_COUPLED and len(eye) > 1:  # one block, so that the nodes can turn together
            coupling = torch.einsum("ijk,kab->iajb", flows[:, None] * inner.transitions.T, stiffness).contiguous()
            coupling.diagonal(dim1=0, dim2=2).add_(blocks.permute(1, 2, 0))
            blocks = coupling.view(1, point.nodes.numel(), -1)
        else:
            blocks += ((flows * inner.transitions.T) @ stiffness.flatten(1)).view_as(blocks)
        reach = 1 + (self.weights @ inner.cost / mass).clamp_min(0).sqrt()  # about the radius of the node's own cell
        reach = torch.where(self.charges < 0, _CHARGED_REACH * reach, reach)
        return torch.linalg.inv_ex(blocks).inverse, reach[:, None]

    def _line_search(self, point: _Point, direction: Tensor, reach: Tensor) -> _Point | None:
        """Backtrack to a lower value, if there is one.

        An inexact inner maximum is too low, and a search on it would walk off to where it is least exact. So the
        kernel adds the gain that it leaves, and no node steps past its `reach`.
        """
        step = direction * (reach / direction.norm(dim=1, keepdim=True)).clamp_max(1)
        slope = 2 * float((step * point.gradient).sum())
        noise = _VALUE_NOISE * self._round.tolerance * self._unit_distortion
        for _ in range(_BACKTRACKS):
            if not slope < -_LEAST_SLOPE * noise:
                break
            trial = self._evaluate(point.nodes + step, point.inner.shifts)
            rise = trial.value - point.value
            if rise <= _SUFFICIENT_DECREASE * slope + noise:
                return trial
            parabola_minimum = -slope / (2 * (rise - slope)) if np.isfinite(rise) else 0.0
            fraction = min(max(parabola_minimum, _SHORTEST_BACKTRACK), 0.5)
            step, slope = fraction * step, fraction * slope
        return None

    def _without_needless_charges(self, point: _Point) -> _Point:
        """Cancel the charge of a node that has ample mass, or it would run inwards and swallow the other cells."""
        if self._ample_mass is None:
            return point
        needless = (self.charges < 0) & (self.weights @ point.inner.transitions > self._ample_mass)
        if not bool(needless.any()):
            return point
        self.charges = torch.where(needless, 0.0, self.charges)
        return self._evaluate(point.nodes, point.inner.shifts)
