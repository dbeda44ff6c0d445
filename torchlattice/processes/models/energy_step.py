"""Simulating `Energy`: what each stage ahead is centred on, and one step of the factors and the spike.

All that is known today is worked out once, as an `Outlook`. What is left to simulate is how far each factor strays from
its expected path, and the spike. Those are the hidden state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from torchlattice.processes.fitting.calendar import Calendar
from torchlattice.processes.fitting.decomposition import UNREST_FADES, Decomposition, FilteredState
from torchlattice.processes.fitting.spikes import CELLS
from torchlattice.processes.models.parameters import triangular_root
from torchlattice.processes.noise import Noise

MOST_FACTORS = 3
MOST_CORRECTION = 1.0  # standard deviations of the factors' sum; a node that is further from a sample holds a spike
LEAST_EVERYDAY_SHARE = 0.1  # of a positive forward; a spike that is expected to be larger is scaled with the rest


class Outlook(NamedTuple):
    """Stages 0, 1, ... of one variable, as seen from each of several origins. Each array is (origins, stages)."""

    centre: np.ndarray  # the median, on the factors' scale
    shock: np.ndarray  # the standard deviation of the shock on the way in
    variance: np.ndarray  # of the factors' sum
    gains: np.ndarray  # (origins, stages, MOST_FACTORS): the regression of each factor on that sum
    spike_unit: np.ndarray  # turns a jump into the variable's units
    spike_mean: np.ndarray
    hours: np.ndarray

    def means(self, part: Decomposition) -> np.ndarray:
        return part.bend * np.sinh(self.centre) * np.exp(self.variance / 2) + self.spike_mean

    def with_means(self, part: Decomposition, means: np.ndarray, positive: bool) -> "Outlook":
        """Centre stages 1, 2, ... on `means`. The size of moves and spikes follows them."""
        means = np.c_[self.means(part)[:, :1], means[None]]
        known = Outlook(*(array[:, : means.shape[1]] for array in self))
        unit = np.hypot(part.bend, means * np.exp(-known.variance / 2))
        spike_mean = _spike_means(part, known.spike_mean[:, 0], unit, known.hours)
        everyday = np.maximum(means - spike_mean, LEAST_EVERYDAY_SHARE * means) if positive else means - spike_mean
        centre = np.arcsinh(everyday / part.bend * np.exp(-known.variance / 2))
        return known._replace(centre=centre, spike_unit=unit, spike_mean=spike_mean)


def outlook(part: Decomposition, today: FilteredState, calendar: Calendar) -> Outlook:
    """`today` has a row for each origin, and the arrays of the `calendar` are (origins, stages)."""
    kept, shares = part.factors.persistence, part.factors.shares
    stages = np.arange(calendar.years.shape[1])
    centre = part.level + part.shape(calendar) + today.factors @ kept[:, None] ** stages
    unrest = 1 + (today.unrest[:, None] - 1) * 0.5 ** (stages / calendar.steps_in(UNREST_FADES))
    shock = part.volatility(calendar) * np.sqrt(unrest) * (stages > 0)
    covariances = np.zeros((*shock.shape, MOST_FACTORS))  # of each factor with the sum
    for one, other in np.ndindex(len(kept), len(kept)):
        covariances[..., one] += lfilter([shares[one] * shares[other]], [1, -kept[one] * kept[other]], shock**2)
    variance = covariances.sum(2)
    gains = covariances / np.where(variance > 0, variance, 1.0)[..., None]
    unit = part.bend * np.cosh(centre)
    spike_mean = _spike_means(part, today.spike, unit, calendar.hours)
    return Outlook(centre, shock, variance, gains, unit, spike_mean, calendar.hours)


def _spike_means(part: Decomposition, today: np.ndarray, unit: np.ndarray, hours: np.ndarray) -> np.ndarray:
    arriving = (unit * part.spikes.jumps.mean(1)[hours])[:, 1:]
    return lfilter([1.0], [1, -part.spikes.persistence], np.c_[today, arriving])


class EnergySimulator:
    """Steps d variables at once. Values are (origins, rows, d), and factors have one more axis."""

    def __init__(
        self, parts: Sequence[Decomposition], correlation: np.ndarray, spike_leaders: np.ndarray, positive: np.ndarray
    ) -> None:
        """Variables that have the same entry of `spike_leaders` spike together."""

        def padded(arrays: list[np.ndarray]) -> np.ndarray:
            return np.array([np.pad(array, (0, MOST_FACTORS - len(array))) for array in arrays])

        self._bends = np.array([part.bend for part in parts])
        self._persistence = padded([part.factors.persistence for part in parts])
        self._shares = padded([part.factors.shares for part in parts])
        self._spike_persistence = np.array([part.spikes.persistence for part in parts])
        self._jumps = np.array([part.spikes.jumps for part in parts])
        self._root = triangular_root(torch.from_numpy(correlation))
        self._spike_leaders = spike_leaders.tolist()
        self._positive = positive

    def step(self, factors: Tensor, spike: Tensor, stage: Outlook, noise: Noise) -> tuple[Tensor, Tensor, Tensor]:
        """The values, the factors and the spike at `stage`, whose arrays are (origins, 1, d)."""
        tensor, dim = spike.new_tensor, len(self._bends)
        shocks = (noise.normal(dim) @ self._root.to(spike.device).T).view_as(spike) * tensor(stage.shock)
        factors = tensor(self._persistence) * factors + tensor(self._shares) * shocks[..., None]
        cells = (CELLS * noise.uniform(dim)[:, self._spike_leaders]).long().view_as(spike)
        jumps = tensor(self._jumps[np.arange(dim), stage.hours[:, 0]] * stage.spike_unit[:, 0, :, None])
        spike = tensor(self._spike_persistence) * spike + jumps.mT.gather(1, cells)
        return tensor(self._bends) * (tensor(stage.centre) + factors.sum(-1)).sinh() + spike, factors, spike

    def agreeing(self, values: Tensor, factors: Tensor, spike: Tensor, stage: Outlook) -> tuple[Tensor, Tensor]:
        """The hidden state of samples whose values a lattice has replaced by their nodes'.

        The gap goes to the spike if the sample was in one, and else to the factors, each by its share of the variance.
        So the slow factor keeps its memory, and a node at a spike falls back as fast as the spike would have.
        """
        tensor = values.new_tensor
        bends, positive = tensor(self._bends), tensor(self._positive).bool()
        scaled, deviation = tensor(stage.centre) + factors.sum(-1), tensor(stage.variance).sqrt()
        everyday = bends * scaled.sinh()
        sizes = spike.square(), (bends * scaled.cosh() * deviation).square()
        to_spike = sizes[0] / (sizes[0] + sizes[1]).clamp_min(torch.finfo(values.dtype).tiny)
        wanted = everyday + (1 - to_spike) * (values - everyday - spike)
        reach = MOST_CORRECTION * deviation
        correction = ((wanted / bends).asinh() - scaled).clamp(-reach, reach)
        # A negative spike could take a positive variable below zero.
        most = torch.where(positive & (values > 0), (values / bends).asinh() - scaled, torch.inf)
        factors = factors + tensor(stage.gains) * torch.minimum(correction, most)[..., None]
        return factors, values - bends * (tensor(stage.centre) + factors.sum(-1)).sinh()


def at_stage(outlooks: Sequence[Outlook], t: int) -> Outlook:
    """Stage `t` of every variable, with arrays (origins, 1, d)."""
    return Outlook(*(np.stack([array[:, t] for array in arrays], 1)[:, None] for arrays in zip(*outlooks, strict=True)))
