"""The kernel "torch": all parents at once, in blocks of bounded size. It runs on any device."""

import torch
from torch import Tensor

from torchlattice.linalg import identity
from torchlattice.stage.plan import Plan, blocks, soft_plan
from torchlattice.stage.solvers.lagrangian.kernels.base import (
    FIRST_RADIUS,
    LONGEST_CUT,
    PASSES,
    RADIUS_GROWTH,
    SHORTEST_CUT,
    WARMED_PASSES,
    InnerSolution,
)

_LEAST_EXPONENT = -60  # keeps float32 shares clear of denormal numbers, which are slow
_ROUNDING_ULPS = 8  # added to the response's diagonal, so that rounding cannot make it indefinite


class DenseKernel:
    def __init__(self, samples: Tensor, dtype: torch.dtype) -> None:
        self._samples = samples.to(dtype)
        self._lengths = self._samples.square().sum(2, keepdim=True)

    @staticmethod
    def plan(samples: Tensor, offsets: Tensor, temperature: float, width: int) -> Plan:
        return soft_plan(samples, offsets, temperature, width)

    def _sweep(
        self, offsets: Tensor, charges: Tensor, shifts: Tensor, temperatures: Tensor, chosen: Tensor | None
    ) -> InnerSolution:
        """One pass over the samples of all parents, or of the `chosen` ones, at fixed shifts."""
        nodes = offsets.to(self._samples.dtype)
        # The logits are slopes . sample + intercepts, but for the sample's own square, which no share depends on.
        costs = offsets.square().sum(2) + charges - 2 * (offsets @ shifts[..., None])[..., 0]
        intercepts = (-costs / temperatures[:, None])[:, None].to(nodes.dtype)
        slopes = (2 * offsets / temperatures[:, None, None]).mT.to(nodes.dtype)
        parents, width, dim = nodes.shape
        count = self._samples.shape[1]
        value = offsets.new_zeros(parents)
        sums = offsets.new_zeros(parents, width, dim + 2)  # per node, of its samples, of 1 and of their squares
        products = offsets.new_zeros(parents, dim, dim)  # of each sample's mean node with itself
        for rows, columns in blocks(parents, count, width, nodes.device):
            source = rows if chosen is None else chosen[rows]
            samples, lengths = self._samples[source, columns], self._lengths[source, columns]
            shares = torch.baddbmm(intercepts[rows], samples, slopes[rows])
            top = shares.amax(2, keepdim=True)
            shares.sub_(top).clamp_(min=_LEAST_EXPONENT).exp_()
            partition = shares.sum(2, keepdim=True)
            soft_maxima = (top + partition.log()).sum((1, 2), dtype=torch.float64)
            value[rows] += lengths.sum((1, 2), dtype=torch.float64) - temperatures[rows] * soft_maxima
            sums[rows] += shares.mT @ (torch.cat([samples, torch.ones_like(lengths), lengths], 2) / partition)
            means = (shares @ nodes[rows] / partition).double()
            products[rows] += means.mT @ means

        nodes = nodes.double()
        sums = sums / count
        first, mass = sums[..., :dim], sums[..., dim]
        second = (nodes * mass[..., None]).mT @ nodes
        rounding = _ROUNDING_ULPS * torch.finfo(self._samples.dtype).eps * second.diagonal(dim1=1, dim2=2).diag_embed()
        pull = mass[..., None] * nodes - first
        cost = sums[..., dim + 1] + (nodes * (pull - first)).sum(2)
        response = 2 / temperatures[:, None, None] * (second + rounding - products / count)
        return InnerSolution(shifts, value / count, mass, pull - mass[..., None] * shifts[:, None], cost, response)

    def solve(
        self,
        offsets: Tensor,
        charges: Tensor,
        shifts: Tensor,
        previous: Tensor,
        proximal: Tensor,
        temperature: float,
        tolerance: float,
        warming: Tensor | None = None,
    ) -> InnerSolution:
        """Damped Newton on every shift. A parent leaves the batch when it is done: one host round trip a pass."""
        parents, _, dim = offsets.shape
        eye = identity(dim, shifts)
        chosen = torch.arange(parents, device=shifts.device)
        # Per parent: the best shift so far, its value, its Newton step and that step's gain; and the share now tried.
        base = trial = shifts
        best = torch.full_like(proximal, -torch.inf)
        step = torch.zeros_like(shifts)
        promised = torch.zeros_like(proximal)
        fraction = torch.ones_like(proximal)
        factors = torch.ones_like(proximal) if warming is None else warming
        radii = FIRST_RADIUS * factors
        temperatures = temperature * factors
        result: list[Tensor] = []
        for attempt in range(PASSES if warming is None else WARMED_PASSES):
            found = self._sweep(offsets, charges, trial, temperatures, chosen if attempt else None)
            drift = trial - previous
            value = found.value - proximal * drift.square().sum(1)
            error = (found.transitions[:, None] @ offsets)[:, 0] + proximal[:, None] * drift
            slope = -(error * step).sum(1)
            newton = -torch.linalg.solve_ex(found.response + proximal[:, None, None] * eye, error).result
            gain = -(error * newton).sum(1)
            found = found._replace(value=value + gain.abs())
            overshot = (value < best) & (slope < 0)
            # An overshot trial goes to a spare row, so that the result is always the best point met.
            slots = torch.where(overshot, parents, chosen)
            result = result or [part.new_empty(parents + 1, *part.shape[1:]) for part in found]
            for whole, part in zip(result, found, strict=True):
                whole.index_copy_(0, slots, part)

            shorter = fraction * (promised / (promised - slope)).clamp(SHORTEST_CUT, LONGEST_CUT)
            radii = torch.where((fraction < 1) & (slope > 0.5 * promised), RADIUS_GROWTH * radii, radii)
            best = torch.where(overshot, best, value)
            promised = torch.where(overshot, promised, gain)
            base = torch.where(overshot[:, None], base, trial)
            step = torch.where(overshot[:, None], step, newton)
            length = step.norm(dim=1)
            fraction = torch.where(overshot, shorter, (radii / length).clamp(max=1))
            radii = torch.where(overshot, fraction * length, radii)

            going = (promised >= tolerance).nonzero()[:, 0]
            if len(going) == 0:
                break
            chosen, offsets, previous, proximal = (part[going] for part in (chosen, offsets, previous, proximal))
            base, best, step, promised = (part[going] for part in (base, best, step, promised))
            fraction, radii, temperatures = (part[going] for part in (fraction, radii, temperatures))
            trial = base + fraction[:, None] * step
        return InnerSolution(*(whole[:parents] for whole in result))
