"""One round of the augmented Lagrangian: descent on the nodes, and then the update of the multipliers.

Three kinds of constraint have multipliers here.

- A forward has its shift. The kernel finds the best shifts for each trial of the nodes.
- A bound has a penalty on the distance past it, and a multiplier that takes the penalty's force over after a round.
- A node's least probability has a charge, which is added to every squared distance to the node. A negative charge
  widens the node's cell.
"""

from contextlib import nullcontext
from copy import copy

import numpy as np
import torch
from torch import Tensor

from torchlattice.quantization.coordinates import Frame
from torchlattice.quantization.plan import TransportPlan, nearest_plan
from torchlattice.quantization.solvers.lagrangian.descent import descend, descend_together
from torchlattice.quantization.solvers.lagrangian.function import Lagrangian, Penalty
from torchlattice.quantization.solvers.lagrangian.kernels.base import (
    CentredClouds,
    InnerSolution,
    Kernel,
    MakeKernel,
    Terms,
)
from torchlattice.quantization.solvers.lagrangian.schedules import Round
from torchlattice.runtime.threads import torch_on_one_thread
from torchlattice.tensors.linalg import on_host, rows_of, weighted
from torchlattice.tensors.neighbours.search import squared_spacing

# Lengths are in the search's frame, where a cell's radius is about 1 in each direction.
_LEAST_WEIGHT = 1e-3  # of an equal share; a parent of no weight still has its forward to hold
_FEWEST_SAMPLES = 64  # of a parent, in a round or for an estimate of its spread
_NEARLY_ALL = 0.7  # a round that wants more of the samples takes all, and saves the next the steps to refit them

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


def search_weights(weights: Tensor) -> Tensor:
    """The parents' weights, raised where they are so small that a multiplier would not stay finite."""
    floored = weights.clamp_min(_LEAST_WEIGHT / weights.shape[-1])
    return floored / floored.sum(-1, keepdim=True)


class Search:
    """The nodes and the multipliers, in a frame whose unit is the root distortion per direction.

    It may hold a batch, whose nodes have no charges and whose parents are never warmed.
    """

    inner: InnerSolution  # at the nodes, after the last round
    value: Tensor  # of that round's function
    kernel: Kernel
    stationary_shifts: Tensor  # the last for which the nodes were stationary: the solution's multipliers

    def __init__(
        self,
        frame: Frame,
        samples: Tensor,
        forwards: Tensor,
        weights: Tensor,
        nodes: Tensor,
        make_kernel: MakeKernel,
    ) -> None:
        """`samples` are centred on their `forwards`. Early rounds use only the first of them."""
        self.frame = frame
        self.samples = samples
        self.forwards = forwards
        self.weights = search_weights(weights)
        self.nodes = nodes
        self.mass = torch.full_like(nodes[..., 0], 1 / nodes.shape[-2])
        self.shifts = torch.zeros_like(forwards)
        self.charges = nodes.new_zeros(nodes.shape[-2])
        self.least_temperature = torch.zeros_like(self.weights)  # per parent; no round is colder
        self.tightened: Tensor | None = None  # per problem, whether a constraint has been loose, which marks it as hard
        self._bound_multipliers = nodes.new_zeros(*nodes.shape[:-1], frame.bounds.least.shape[-1])
        # A rare parent pulls weakly on the nodes, so its forward gets a higher penalty.
        self._proximal_factors = (weights.shape[-1] * self.weights).clamp_max(1).sqrt()
        self._penalty_factors = torch.ones_like(nodes[..., :1])
        self._ample_mass: float | None = None
        self._make_kernel = make_kernel
        self._all_samples = samples.shape[-2]
        self._loaded = 0, samples  # how many of which samples the kernel holds

        variances = weighted(self.weights, samples.square().mean(-2) + forwards.square())
        # The share of the samples that falls to one parent, which is 1 / K for equal weights; and the distortion that
        # tolerances refer to, which is 1 in each direction, or its variance if that is less.
        self._share, self._unit_distortion = on_host(
            self.weights.square().sum(-1).max(), variances.clamp_max(1).sum(-1).min().clamp_min(1)
        )

    @property
    def is_charged(self) -> bool:
        return self._ample_mass is not None

    def run(self, round_: Round, only: Tensor | None = None) -> None:
        """Minimise over the nodes, then update the multipliers. In a batch, `only` some problems' nodes may move."""
        function = self._function(round_)
        if self.nodes.ndim == 2:
            with torch_on_one_thread() if self.kernel.is_compiled else nullcontext():
                point = descend(function, self.nodes, self.shifts, round_)
        else:
            going = torch.ones_like(self.mass[:, 0], dtype=torch.bool) if only is None else only
            point = descend_together(function, self.nodes, self.shifts, round_, going)
        self.nodes = point.nodes
        self.inner, self.value = point.inner, point.value
        self.mass = point.inner.mass
        self.shifts = point.inner.shifts
        self.charges = function.charges
        if round_.iterations:
            self.stationary_shifts = self.shifts
        self._bound_multipliers = function.penalty.stiffness * point.excess

    def shuffle(self, random: np.random.Generator) -> Tensor:
        """Early rounds take the first samples, and the user's may be sorted. Return the samples as they were."""
        samples = self.samples
        self.samples = samples[..., torch.from_numpy(random.permutation(samples.shape[-2])).to(samples.device), :]
        return samples

    def moved_to(self, nodes: Tensor) -> "Search":
        """Before the first round: the same search from other nodes, in the user's units."""
        other = copy(self)
        other.nodes = self.frame.enter(nodes)
        return other

    def restart(self, nodes: Tensor) -> None:
        """Go on from feasible nodes, with fresh multipliers and with penalties that keep the nodes near feasible."""
        self.nodes = nodes
        self.shifts = torch.zeros_like(self.shifts)
        self._bound_multipliers = torch.zeros_like(self._bound_multipliers)
        self._proximal_factors = len(self.weights) * self.weights / _RESTART_PENALTY  # weight / mu is then equal
        self._penalty_factors = torch.full_like(self._penalty_factors, _RESTART_PENALTY)

    def plan(self, samples: Tensor, numbers: Tensor, temperature: float, width: int) -> TransportPlan:
        """Share each of the centred `samples` among the `width` nearest of the nodes that have these numbers."""
        origins = self.forwards + self.shifts
        return nearest_plan(samples + origins[:, None], self.nodes[numbers], self.charges[numbers], temperature, width)

    def tighten(self, allowed: float) -> Tensor | None:
        """Raise the penalty on each loose forward and bound. Return which problems had one, or None if none had.

        Loose means missed by more than `allowed` times the root distortion.
        """
        limit = allowed * self._unit_distortion**0.5
        loose = (self.inner.transitions @ self.nodes - self.forwards).norm(dim=-1) > limit
        outside = (self.frame.confine(self.nodes) - self.nodes).norm(dim=-1, keepdim=True) > limit
        found = loose.any(-1) | outside[..., 0].any(-1)
        if not bool(found.any()):
            return None
        self._proximal_factors = torch.where(loose, self._proximal_factors / _TIGHTENING, self._proximal_factors)
        self._penalty_factors = torch.where(outside, _TIGHTENING * self._penalty_factors, self._penalty_factors)
        self.tightened = found if self.tightened is None else self.tightened | found
        return found

    def warming(self) -> Tensor:
        """The factor on each parent's temperature, in a hard problem."""
        return (self.shifts.norm(dim=-1) / _LONGEST_COLD_SHIFT).clamp_min(1)

    def relocate(self, idle: Tensor, least_host: float, random: np.random.Generator) -> None:
        """Put the `idle` nodes to better use: each splits one of the costliest cells that have `least_host` mass."""
        fit = ~idle & (self.mass >= least_host)
        costliest = torch.where(fit, self.inner.cost, -1).argsort(descending=True, stable=True)
        turns = idle.cumsum(-1) - 1
        hosts = costliest.gather(-1, turns.clamp_min(0))
        moves = (idle & (turns < fit.sum(-1, keepdim=True)))[..., None]
        spread = self.samples[..., :_FEWEST_SAMPLES, :].square().mean((-3, -2)).sqrt().clamp_max(1)
        noise = torch.from_numpy(random.standard_normal(self.nodes.shape[-2:])).to(spread.device)
        step = _SPLIT_DISTANCE * spread[..., None, :] * noise * moves
        moved = torch.where(moves, rows_of(self.nodes, hosts) + step, self.nodes)
        self.nodes = moved.scatter_add(-2, hosts[..., None].expand_as(step), -step)  # one term a host, besides zeros
        self.mass = torch.where(moves[..., 0], self.mass.gather(-1, hosts), self.mass)
        self._bound_multipliers = self._bound_multipliers.masked_fill(moves, 0.0)
        if self.is_charged:
            self.charges = self.charges.masked_fill(moves[:, 0], 0.0)

    def update_charges(self, least: float) -> None:
        """Update the multipliers of mass >= `least`. A wider cell draws its node inwards, to where the mass is."""
        if len(self.nodes) > 1:
            # In an exponential tail, a charge of one squared spacing changes the mass by a factor of about e.
            spacing = squared_spacing(self.nodes)
            charges = self.charges + _CHARGE_STEP * spacing * (self.mass / least).log().clamp_min(-1)
            self.charges = torch.maximum(charges, -0.5 * spacing).clamp_max(0)  # more would swallow the neighbour
            self._ample_mass = _AMPLE_MASS * least

    def _function(self, round_: Round) -> Lagrangian:
        """What the round minimises."""
        self._load(round_)
        temperatures = self.least_temperature.clamp_min(round_.temperature)
        warming = self.warming() if self.tightened is not None and self.nodes.ndim == 2 else None
        if warming is not None:
            temperatures = temperatures * warming
        tolerance = round_.tolerance * self._unit_distortion
        proximal = round_.proximal * self._proximal_factors
        terms = Terms(self.shifts, proximal, temperatures, torch.full_like(proximal, tolerance), warming)
        mass = self.mass[..., None] + _BOUND_MASS_FLOOR / len(self.charges)
        stiffness = self._penalty_factors * mass / max(round_.proximal, _LEAST_BOUND_PROXIMAL)
        penalty = Penalty(self.frame.bounds, stiffness, self._bound_multipliers / stiffness)
        return Lagrangian(self.kernel, terms, penalty, tolerance, self.charges, self._ample_mass)

    def samples_for(self, round_: Round) -> int:
        """How many of each parent's samples the round uses."""
        wanted = max(round_.samples_per_node * len(self.charges) * self._share, _FEWEST_SAMPLES)
        if wanted > _NEARLY_ALL * self._all_samples:
            return self._all_samples
        return 1 << round(np.log2(wanted))  # Sobol points are even in powers of 2

    def _load(self, round_: Round) -> None:
        """Hand the kernel as many samples as the round wants."""
        count = self.samples_for(round_)
        if count != self._loaded[0] or self._loaded[1] is not self.samples:
            samples = self.samples[..., :count, :]
            centred = samples if count == self._all_samples else samples - samples.mean(-2, keepdim=True)
            self.kernel = self._make_kernel(CentredClouds(centred, self.forwards, self.weights), len(self.charges))
            self._loaded = count, self.samples
