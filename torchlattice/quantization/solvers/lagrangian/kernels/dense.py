"""The kernel "torch": all parents at once, in blocks of bounded size. It runs on any device.

A GPU pays for each operation that it is handed, and for each answer that the host waits for. So a small problem can
ask for haste: a fixed number of Newton steps, in few operations and with no test between them. A large problem keeps
the device busy anyway, and gains more by dropping each parent as soon as it is done.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.plan import blocks
from torchlattice.quantization.solvers.lagrangian.kernels.base import (
    FIRST_RADIUS,
    LONGEST_CUT,
    PASSES,
    RADIUS_GROWTH,
    SHORTEST_CUT,
    WARMED_PASSES,
    CentredClouds,
    InnerSolution,
    Kernel,
    Terms,
)
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.linalg import identity, pairs_per_block, weighted
from torchlattice.tensors.nested import each_tensor

_LEAST_EXPONENT = -60  # keeps float32 shares clear of denormal numbers, which are slow
_LEAST_SHARE = math.exp(_LEAST_EXPONENT)
_ROUNDING_ULPS = 8  # added to the response's diagonal, so that rounding cannot make it indefinite

# Haste.
_MOST_HASTY_PAIRS = 2**22  # of samples and nodes; about here an operation takes a GPU as long as its launch
_HASTY_STEPS = 2  # with one, so many trials must be evaluated again that nothing is saved

_FRACTIONS = (1.0, 0.5, 0.2, 0.06, 0.015, 0.003)  # of a step: all are tried at once, and the best is taken


class _Parents(NamedTuple):
    """What `InnerSolution` holds, but for each parent alone. A batch is here only more parents."""

    shifts: Tensor
    value: Tensor
    transitions: Tensor  # (K, n)
    gradient: Tensor  # (K, n, d)
    cost: Tensor  # (K, n)
    response: Tensor
    gain: Tensor | None = None


class DenseKernel(Kernel):
    def __init__(self, clouds: CentredClouds, nodes: int, dtype: torch.dtype, may_hurry: bool = True) -> None:
        super().__init__(clouds, nodes)
        samples = clouds.samples.flatten(0, -3)
        self._most_hasty_pairs = min(_MOST_HASTY_PAIRS, pairs_per_block(samples.device)) if may_hurry else 0
        self._eye = identity(samples.shape[-1], samples)
        self._rounding = 1 + _ROUNDING_ULPS * torch.finfo(dtype).eps * self._eye
        self._twice = (2 * self._eye).to(dtype)
        self._fractions = self._twice.new_tensor(_FRACTIONS)
        ones = torch.ones_like(samples[..., :1])
        # The samples lie along the last axis, which is the long one.
        self._points = torch.cat([2 * samples.mT, -ones.mT], 1).to(dtype)
        # A node's share of these is minus the mean of its samples, its probability, and the mean of their squares.
        moments = torch.cat([-samples, ones, samples.square().sum(2, keepdim=True)], 2)
        self._moments = (moments / samples.shape[1]).to(dtype)

    def solve(self, nodes: Tensor, charges: Tensor, shifts: Tensor, terms: Terms, hasty: bool = False) -> InnerSolution:
        _, forwards, weights = self.clouds
        offsets = nodes.unsqueeze(-3) - forwards.unsqueeze(-2)
        if nodes.ndim > 2:
            offsets, shifts, terms = each_tensor(lambda part: part.flatten(0, 1), (offsets, shifts, terms))
        found = self._each_parent(offsets, charges, shifts, terms, hasty)
        if nodes.ndim > 2:
            found = each_tensor(lambda part: part.unflatten(0, weights.shape), found._replace(gain=None))
        sums = (weighted(weights, part) for part in (found.value, found.gradient, found.transitions, found.cost))
        value, gradient, mass, cost = sums
        gain = None if found.gain is None else weights @ found.gain
        return InnerSolution(
            Arcs.of(found.transitions), found.shifts, value, gradient, mass, cost, found.response, gain
        )

    def _each_parent(self, offsets: Tensor, charges: Tensor, shifts: Tensor, terms: Terms, hasty: bool) -> _Parents:
        small = offsets.shape[:2].numel() * self._points.shape[2] <= self._most_hasty_pairs
        if not (hasty and small and terms.warming is None):
            return self._converged(offsets, charges, shifts, terms)
        coefficients = self._coefficients(offsets, charges, terms.previous, terms.temperatures)
        drift = self._hasty_drift(coefficients, shifts - terms.previous, terms)
        coefficients[..., -1:].baddbmm_(coefficients[..., :-1], drift, alpha=-2)
        found = self._sweep(coefficients, offsets, terms.previous + drift[..., 0], terms.temperatures, None)
        value, _, _, gain = self._newton(found, offsets, terms.previous, terms.proximal)
        return found._replace(value=value + gain, gain=gain)

    def _coefficients(self, offsets: Tensor, charges: Tensor, shifts: Tensor, temperatures: Tensor) -> Tensor:
        """Times the points, they give the logits, but for each sample's own square, which no share depends on."""
        costs = (offsets * offsets.sub(shifts[:, None], alpha=2)).sum(2) + charges
        return (torch.cat([offsets, costs[..., None]], 2) / temperatures[:, None, None]).to(self._points.dtype)

    def _sweep(
        self, coefficients: Tensor, offsets: Tensor, shifts: Tensor, temperatures: Tensor, chosen: Tensor | None
    ) -> _Parents:
        """One pass over the samples of all parents, or of the `chosen` ones, at fixed shifts."""
        nodes = offsets.to(coefficients.dtype)
        parents, width, dim = nodes.shape
        count = self._points.shape[2]
        totals: list[Tensor] = []
        for rows, columns in blocks(parents, count, width, nodes.device):
            source = rows if chosen is None else chosen[rows]
            parts = _block_sums(
                coefficients[rows], nodes[rows], self._points[source, :, columns], self._moments[source, columns]
            )
            if rows.stop >= parents and columns.stop >= count and not totals:  # the only block
                totals = list(parts)
                break
            totals = totals or [part.new_zeros(parents, *part.shape[1:]) for part in parts]
            for total, part in zip(totals, parts, strict=True):
                total[rows] += part

        soft_maxima, sums, products = totals
        nodes = nodes.double()
        first, mass, squares = sums[..., :dim], sums[..., dim, None], sums[..., dim + 1]
        held = mass * nodes
        value = torch.addcmul(squares.sum(1), temperatures, soft_maxima, value=-1 / count)
        gradient = torch.addcmul(held + first, mass, shifts[:, None], value=-1)
        cost = squares + (nodes * held.add(first, alpha=2)).sum(2)
        covariance = torch.sub(held.mT @ nodes * self._rounding, products, alpha=1 / count)
        return _Parents(shifts, value, mass[..., 0], gradient, cost, covariance * 2 / temperatures[:, None, None])

    def _newton(
        self, found: _Parents, offsets: Tensor, previous: Tensor, proximal: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """With the proximal term: the value, minus half its gradient, minus Newton's step, and that step's gain."""
        drift = found.shifts - previous
        pull = proximal[:, None] * drift
        error = torch.baddbmm(pull[:, None], found.transitions[:, None], offsets)[:, 0]
        back = torch.linalg.solve_ex(torch.addcmul(found.response, proximal[:, None, None], self._eye), error).result
        return found.value - torch.linalg.vecdot(pull, drift), error, back, torch.linalg.vecdot(error, back).abs()

    def _hasty_drift(self, coefficients: Tensor, drift: Tensor, terms: Terms) -> Tensor:
        """A better s - s', as a column, from the `coefficients` at s'. Values are in units of minus the temperature."""
        at_previous, slopes = coefficients @ self._points, 2 * coefficients[..., :-1]
        drift = drift[..., None].to(slopes.dtype)
        penalty = (terms.proximal / terms.temperatures)[:, None, None].to(slopes.dtype)
        stiffness = penalty * self._twice
        for _ in range(_HASTY_STEPS):
            shares = torch.threshold_((at_previous + slopes @ drift).softmax(1), _LEAST_SHARE, 0.0)
            mass, means = shares.mean(2, keepdim=True), slopes.mT @ shares
            gradient = torch.baddbmm(stiffness @ drift, slopes.mT, mass)
            hessian = torch.baddbmm(stiffness, slopes.mT, mass * slopes)
            hessian = torch.baddbmm(hessian, means, means.mT, alpha=-1 / shares.shape[2])
            step = torch.linalg.solve_ex(hessian, gradient).result.nan_to_num_().renorm(2, 0, FIRST_RADIUS)
            trials = torch.addcmul(drift, step, self._fractions, value=-1)
            logits = at_previous[:, None] + (trials.mT @ slopes.mT)[..., None]
            values = logits.clamp_min_(logits.amax(2, keepdim=True) + _LEAST_EXPONENT).logsumexp(2).mean(2)
            best = torch.addcmul(values, penalty[:, 0], trials.square().sum(1)).argmin(1)
            drift = trials.gather(2, best[:, None, None].expand_as(drift))
        return drift

    def _converged(self, offsets: Tensor, charges: Tensor, shifts: Tensor, terms: Terms) -> _Parents:
        """Damped Newton on every shift. A parent leaves the batch when it is done: one wait for the host a pass."""
        previous, proximal, temperatures, tolerances, warming = terms
        parents = len(offsets)
        chosen = torch.arange(parents, device=shifts.device)
        # Per parent: the best shift so far, its value, its Newton step and that step's gain; and the share now tried.
        base = trial = shifts
        best = torch.full_like(proximal, -torch.inf)
        step = torch.zeros_like(shifts)
        promised = torch.zeros_like(proximal)
        fraction = torch.ones_like(proximal)
        radii = FIRST_RADIUS * (fraction if warming is None else warming)
        result: list[Tensor] = []
        for attempt in range(PASSES if warming is None else WARMED_PASSES):
            coefficients = self._coefficients(offsets, charges, trial, temperatures)
            found = self._sweep(coefficients, offsets, trial, temperatures, chosen if len(chosen) < parents else None)
            value, error, back, gain = self._newton(found, offsets, previous, proximal)
            slope = -torch.linalg.vecdot(error, step)
            overshot = (value < best) & (slope < 0)
            parts = found._replace(value=value + gain)[:-1]
            if not attempt:
                result = [torch.cat([part, part[:1]]) for part in parts]
            else:  # an overshot trial goes to the spare last row, so that the result is always the best point met
                slots = torch.where(overshot, parents, chosen)
                for whole, part in zip(result, parts, strict=True):
                    whole.index_copy_(0, slots, part)

            going = (torch.where(overshot, promised, gain) >= tolerances).nonzero()[:, 0]
            if len(going) == 0:
                break
            shorter = fraction * (promised / (promised - slope)).clamp(SHORTEST_CUT, LONGEST_CUT)
            radii = torch.where((fraction < 1) & (slope > 0.5 * promised), RADIUS_GROWTH * radii, radii)
            best = torch.where(overshot, best, value)
            promised = torch.where(overshot, promised, gain)
            base = torch.where(overshot[:, None], base, trial)
            step = torch.where(overshot[:, None], step, -back)
            length = step.norm(dim=1)
            fraction = torch.where(overshot, shorter, (radii / length).clamp(max=1))
            radii = torch.where(overshot, fraction * length, radii)
            if len(going) < len(chosen):
                chosen, offsets, previous, proximal = (part[going] for part in (chosen, offsets, previous, proximal))
                base, best, step, promised = (part[going] for part in (base, best, step, promised))
                fraction, radii, temperatures, tolerances = (
                    part[going] for part in (fraction, radii, temperatures, tolerances)
                )
            trial = torch.addcmul(base, fraction[:, None], step)
        shifts, value, transitions, gradient, cost, response = (whole[:parents] for whole in result)
        return _Parents(shifts, value, transitions, gradient, cost, response)


def _block_sums(coefficients: Tensor, nodes: Tensor, points: Tensor, moments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Over some samples: the soft maxima of the logits, each node's moments, and the squares of each sample's mean."""
    shares = coefficients @ points
    top = shares.amax(1, keepdim=True)
    shares.sub_(top).clamp_(min=_LEAST_EXPONENT).exp_()
    partition = shares.sum(1, keepdim=True)
    shares.div_(partition)
    means = (nodes.mT @ shares).double()
    return (top + partition.log()).sum((1, 2), dtype=torch.float64), (shares @ moments).double(), means @ means.mT
