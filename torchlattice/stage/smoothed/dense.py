"""The torch kernel: all parents at once, in blocks of bounded size. It runs on any device."""

import torch
from torch import Tensor

from torchlattice.stage.plan import Plan
from torchlattice.stage.smoothed.assigning import blocks, closeness, soft_plan
from torchlattice.stage.smoothed.shifts import GROWTH, PASSES, Shifted


class DenseKernel:
    def __init__(self, samples: Tensor, dtype: torch.dtype) -> None:
        self._samples = samples.to(dtype)
        self._lengths = self._samples.square().sum(2, keepdim=True)

    @staticmethod
    def plan(samples: Tensor, seen: Tensor, temperature: float, width: int) -> Plan:
        return soft_plan(samples, seen, temperature, width)

    def sweep(
        self, targets: Tensor, tolls: Tensor, shifts: Tensor, temperature: float, chosen: Tensor | None = None
    ) -> Shifted:
        """One pass over the samples of all parents, or of the `chosen` ones, at fixed shifts."""
        seen = targets.to(self._samples.dtype)
        charges = (tolls - 2 * (targets @ shifts[..., None])[..., 0]).to(seen.dtype)
        parents, nodes, dim = seen.shape
        count = self._samples.shape[1]
        value, sums = targets.new_zeros(parents), targets.new_zeros(parents, nodes, dim + 2)
        products = targets.new_zeros(parents, dim, dim)
        for rows, columns in blocks(parents, count, nodes, seen.device):
            source = rows if chosen is None else chosen[rows]
            samples, lengths = self._samples[source, columns], self._lengths[source, columns]
            shares = closeness(samples, seen[rows], charges[rows], temperature)
            top = shares.amax(2, keepdim=True)
            shares.sub_(top).clamp_(min=-60).exp_()  # the clamp keeps clear of slow denormals
            partition = shares.sum(2, keepdim=True)
            value[rows] += (lengths - temperature * (top + partition.log())).sum((1, 2), dtype=torch.float64)
            sums[rows] += shares.mT @ (torch.cat([samples, torch.ones_like(lengths), lengths], 2) / partition)
            means = (shares @ seen[rows] / partition).double()
            products[rows] += means.mT @ means
        seen, sums = seen.double(), sums / count
        first, mass = sums[..., :dim], sums[..., dim]
        second = (seen * mass[..., None]).mT @ seen
        rounding = 8 * torch.finfo(self._samples.dtype).eps * torch.diag_embed(second.diagonal(dim1=1, dim2=2))
        gradient = mass[..., None] * seen - first
        cost = sums[..., dim + 1] + (seen * (gradient - first)).sum(2)
        response = 2 / temperature * (second + rounding - products / count)
        return Shifted(shifts, value / count, mass, gradient - mass[..., None] * shifts[:, None], cost, response)

    def solve(
        self,
        targets: Tensor,
        tolls: Tensor,
        shifts: Tensor,
        anchors: Tensor,
        slack: Tensor,
        temperature: float,
        radius: float,
        tolerance: float,
    ) -> Shifted:
        """Damped Newton on every shift. A parent leaves the batch when it is done: one host round trip a pass."""
        parents, _, dim = targets.shape
        identity = torch.eye(dim, dtype=shifts.dtype, device=shifts.device)
        chosen = torch.arange(parents, device=shifts.device)
        trial, base, step = shifts, shifts, torch.zeros_like(shifts)
        best, promised = torch.full_like(slack, -torch.inf), torch.zeros_like(slack)
        radii, fraction = torch.full_like(slack, radius), torch.ones_like(slack)
        result: list[Tensor] = []
        for attempt in range(PASSES):
            found = self.sweep(targets, tolls, trial, temperature, chosen if attempt else None)
            drift = trial - anchors
            value = found.value - slack * drift.square().sum(1)
            error = (found.transitions[:, None] @ targets)[:, 0] + slack[:, None] * drift
            slope = -(error * step).sum(1)
            newton = -torch.linalg.solve_ex(found.response + slack[:, None, None] * identity, error).result
            gain = -(error * newton).sum(1)
            found = found._replace(value=value + gain.abs())
            overshot = (value < best) & (slope < 0)
            # An overshot trial goes to a spare row, so that the result is always the best point met.
            slots = torch.where(overshot, parents, chosen)
            result = result or [part.new_empty(parents + 1, *part.shape[1:]) for part in found]
            for whole, part in zip(result, found, strict=True):
                whole.index_copy_(0, slots, part)

            shorter = fraction * (promised / (promised - slope)).clamp(0.1, 0.6)
            radii = torch.where((fraction < 1) & (slope > 0.5 * promised), GROWTH * radii, radii)
            best, promised = torch.where(overshot, best, value), torch.where(overshot, promised, gain)
            base, step = torch.where(overshot[:, None], base, trial), torch.where(overshot[:, None], step, newton)
            length = step.norm(dim=1)
            fraction = torch.where(overshot, shorter, (radii / length).clamp(max=1))
            radii = torch.where(overshot, fraction * length, radii)

            going = (promised >= tolerance).nonzero()[:, 0]
            if len(going) == 0:
                break
            state = (chosen, targets, anchors, slack, base, step, best, promised, radii, fraction)
            chosen, targets, anchors, slack, base, step, best, promised, radii, fraction = (x[going] for x in state)
            trial = base + fraction[:, None] * step
        return Shifted(*(whole[:parents] for whole in result))
