"""Wide and heavy-tailed stages: quantizing the body of a distribution whose variance lies far out in its tails.

Least squares would spend the nodes on those tails, and matching the variance would pull the body out of shape. So such
a variable is compressed, much as by a logarithm. The solver places the nodes on the compressed samples, and it is their
covariance that is matched. The last correction makes the forwards exact in the variable itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.problem import Problem
from torchlattice.tensors.linalg import in_blocks
from torchlattice.tensors.sums import running_sum

# Past this kurtosis a variable is compressed. A lognormal price reaches it at a total variance of 0.7, up to which
# matching its plain variance does no harm.
HEAVY = 30.0
BOUND_ROOM = 0.15  # a node may go this share of the way from the outermost sample to a bound; see `matched.py`
_POWER = 0.3  # far out, a compressed value grows like this power. Less suits the body, and more keeps more variance
_EDGE = 0.02  # the quantiles that bound the body; a normal law has two standard deviations to each
_SLICES = 10  # of the probability, among which the densest is sought
_NARROWEST = 0.01  # of the mean distance from the centre, for a body that is nearly one point, as before a rare jump


@dataclass(frozen=True)
class Compression:
    """The sinh-arcsinh map of Jones and Pewsey, which is smooth, rising, and the identity near `centre`."""

    heavy: Tensor  # (d,) bool: the variables that it changes
    centre: Tensor
    width: Tensor

    @staticmethod
    def needed(samples: Tensor, weights: Tensor) -> "Compression | None":
        """The compression for a stage's samples (K, L, d), or None if no variable has heavy tails."""
        first = samples[0, 0]  # offsets from it are exactly zero for a constant variable
        mean = first + weights @ in_blocks(lambda clouds: (clouds - first).mean(1), samples)
        variance = weights @ in_blocks(lambda clouds: (clouds - mean).square().mean(1), samples)
        heavy = (
            weights @ in_blocks(lambda clouds: ((clouds - mean).square() / variance).square().mean(1), samples) > HEAVY
        )
        if not bool(heavy.any()):
            return None
        ordered, order = samples.flatten(0, 1).T.contiguous().sort(1)
        below = running_sum((weights / samples.shape[1])[order // samples.shape[1]])
        levels = below.new_tensor([_EDGE, *(step / _SLICES for step in range(1, _SLICES)), 1 - _EDGE])
        places = torch.searchsorted(below, levels.repeat(len(below), 1))
        quantiles = ordered.gather(1, places.clamp_max(below.shape[1] - 1))
        # The identity is kept where the values crowd. For a wide price that is near zero, and the map is then a power.
        densest = (quantiles.diff() / levels.diff()).argmin(1, keepdim=True)
        centre = (quantiles.gather(1, densest) + quantiles.gather(1, densest + 1))[:, 0] / 2
        width = torch.minimum(centre - quantiles[:, 0], quantiles[:, -1] - centre) / 2
        width = torch.maximum(width, _NARROWEST * (weights @ (samples - centre).abs().mean(1)))
        return Compression(heavy, centre, torch.where(heavy, width, 1.0))

    def __call__(self, values: Tensor) -> Tensor:
        angles = ((values - self.centre) / self.width).asinh()
        return torch.where(self.heavy, self.centre + self.width / _POWER * (_POWER * angles).sinh(), values)

    def undo(self, values: Tensor) -> Tensor:
        angles = (_POWER * (values - self.centre) / self.width).asinh() / _POWER
        return torch.where(self.heavy, self.centre + self.width * angles.sinh(), values)

    def slope(self, values: Tensor) -> Tensor:
        angles = ((values - self.centre) / self.width).asinh()
        return torch.where(self.heavy, (_POWER * angles).cosh() / angles.cosh(), 1.0)


class StageBody(NamedTuple):
    """A stage as its nodes are placed: compressed where it has heavy tails, and else as it is."""

    problem: Problem
    covariance: Tensor  # the model's
    scale: Tensor
    compression: Compression | None = None

    def enter(self, values: Tensor) -> Tensor:
        return values if self.compression is None else self.compression(values)

    def leave(self, values: Tensor) -> Tensor:
        return values if self.compression is None else self.compression.undo(values)

    def slope(self, values: Tensor) -> Tensor:
        return torch.ones_like(values) if self.compression is None else self.compression.slope(values)

    def detach(self) -> "StageBody":
        return StageBody(self.problem.detach(), self.covariance.detach(), self.scale, self.compression)
