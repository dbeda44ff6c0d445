"""What a stage should hold besides its forwards: the model's covariance, and no node that is too rare."""

import torch
from torch import Tensor

from torchlattice.stage.frame import Frame, identity, matrix_power
from torchlattice.stage.tangent import Features

# Added to the correlation matrix. Whitening in full would spend as many nodes on noise as on the main factors.
_REGULARISER = 0.05
_LOST = 0.05  # a direction with less of its variance than this is beyond a small correction


def covariance(points: Tensor, weights: Tensor) -> Tensor:
    offsets = points - points[0]  # exactly zero for a constant variable
    offsets = offsets - weights @ offsets
    return offsets.T * weights @ offsets


def within(samples: Tensor, weights: Tensor) -> Tensor:
    """The mean of the parents' own covariances."""
    offsets = samples - samples[:, :1]
    offsets = offsets - offsets.mean(1, keepdim=True)
    return (offsets * weights[:, None, None]).flatten(0, 1).T @ offsets.flatten(0, 1) / samples.shape[1]


def model_covariance(samples: Tensor, forwards: Tensor, weights: Tensor) -> Tensor:
    """The next stage's covariance under the model, by the law of total variance."""
    return covariance(forwards, weights) + within(samples, weights)


def metric(target: Tensor, level: Tensor) -> Tensor:
    """The covariance whose inverse measures distance. It follows each variable's unit."""
    variances = target.diagonal()
    fallback = torch.where(level != 0, level.square(), 1.0)  # for a constant variable
    varies = variances > 1e-26 * level.square()
    target = target * (varies & varies[:, None])
    return (target + torch.diag(torch.where(varies, _REGULARISER * variances, fallback))) / (1 + _REGULARISER)


def transport(source: Tensor, target: Tensor) -> Tensor:
    """The symmetric matrix that maps points of covariance `source` to points of covariance `target`."""
    if len(source) == 1:
        return (target / source).sqrt()
    root, inverse = matrix_power(source, 0.5), matrix_power(source, -0.5)
    return inverse @ matrix_power(root @ target @ root, 0.5) @ inverse


class Targets:
    """A goal for `Restoration`: the covariance in the directions that the nodes carry, and rare nodes' probability."""

    def __init__(self, frame: Frame, nodes: Tensor, mass: Tensor, target: Tensor | None, least: float) -> None:
        self._rare, self._least = (mass < 1.2 * least).nonzero()[:, 0], 1.02 * least
        self._axes = nodes.new_zeros(frame.rank, 0)
        if target is not None and frame.rank:
            whiten = matrix_power(frame.into.T @ target @ frame.into, -0.5, least=1e-8)
            kept, axes = torch.linalg.eigh(covariance(nodes @ whiten, mass))
            self._axes = whiten @ axes[:, (kept > _LOST) & (kept < 1 / _LOST)]
        self._rows, self._columns = torch.triu_indices(*[self._axes.shape[1]] * 2, device=nodes.device)
        self._into = frame.into @ self._axes

    def __call__(self, nodes: Tensor, mass: Tensor) -> tuple[Features, Tensor]:
        rows, columns = self._rows, self._columns
        # The frame is centred on the mean of the forwards, which is the nodes' mean once they hold.
        points = nodes @ self._axes
        values = points[:, rows] * points[:, columns]
        slopes = self._axes[:, rows] * points[:, None, columns] + self._axes[:, columns] * points[:, None, rows]
        excess = mass @ values - (rows == columns).to(mass.dtype)
        if len(self._rare):
            marks = 0.1 / self._least * identity(len(nodes), nodes)[:, self._rare]
            values, slopes = torch.cat([values, marks], 1), torch.nn.functional.pad(slopes, (0, len(self._rare)))
            excess = torch.cat([excess, (mass @ marks - 0.1).clamp_max(0)])
        return Features(values, slopes), excess

    def gap(self, nodes: Tensor, mass: Tensor, target: Tensor) -> Tensor:
        """The covariance rows, as a function of the target too. `nodes` are in the frame."""
        return (covariance(nodes @ self._axes, mass) - self._into.T @ target @ self._into)[self._rows, self._columns]
