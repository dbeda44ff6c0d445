"""Variance matching: giving a stage's nodes the covariance that the model has. It is not in the paper.

Quantizing replaces each sample by a node near it, which changes the variance, and the change compounds over the
stages. `model_covariance` is what the stage should have. It is reached in two steps.

1. `Stretch` widens each parent's samples about its forward while the solver runs, until the nodes come out with the
   variance of the samples as they were. That closes most of the gap, and costs hardly any distortion.
2. `MomentGoal` adds the covariance to the equations of the last correction, which closes the rest.
"""

import torch
from torch import Tensor

from torchlattice.construction.tails import StageBody
from torchlattice.quantization.coordinates import Frame
from torchlattice.quantization.feasibility.least_change import Features, indicators_of
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.linalg import covariance, identity, in_blocks, matrix_power, transport, weighted

# Limits on a stretch's factor on a variance. Past them the nodes cannot carry that variance, however it is stretched.
_SHARED_FACTORS = (0.05, 30.0)
_OWN_FACTORS = (0.2, 2.0)
_OWN_FACTOR_STEP = (0.3, 3.0)  # in one update, since one parent's variance jumps as its samples reach a new node
_RIDGE = 1e-4  # of the total variance, so that a direction in which no cloud varies is not stretched without end
_LEAST_TRACE = 1e-100

_LOST = 0.05  # a direction with less of its variance than this is beyond a small correction
_LEAST_VARIANCE = 1e-8  # in the frame; keeps the whitening finite where the model does not vary
# In units of the least probability: nodes under the first are watched, and are raised to the second.
_WATCHED_MASS = 1.2
_RAISED_MASS = 1.02
_MASS_WEIGHT = 0.1  # of a relative error in a rare node's probability, against one in the variance


def model_covariance(samples: Tensor, forwards: Tensor, weights: Tensor) -> Tensor:
    """The next stage's covariance under the model: that of the forwards, plus the mean of the parents' own."""
    return covariance(forwards, weights) + weighted(weights, in_blocks(_own_covariances, samples))


def _own_covariances(samples: Tensor) -> Tensor:
    offsets = samples - samples[:, :1]  # exactly zero for a constant variable
    offsets = offsets - offsets.mean(1, keepdim=True)
    return offsets.mT @ offsets / samples.shape[1]


class Stretch:
    """A linear map of each parent's centred samples, which is updated from the nodes that it led to.

    One matrix serves all parents, and sets the mean covariance. A factor per parent then sets that parent's total
    variance: without it the quantization error, which is largest in the tails, would be taken out of the middle.
    """

    def __init__(self, frame: Frame, centred: Tensor, weights: Tensor, added: Tensor) -> None:
        """`centred` samples are in the `frame`; `added`, a guess at the covariance to add, is in the user's units."""
        self._frame = frame
        self._centred = centred
        self._weights = weights
        self._own_covariances = centred.mT @ centred / centred.shape[1]
        mean = weighted(weights, self._own_covariances)
        self._source = mean + _RIDGE * (mean.trace() + _LEAST_TRACE) * identity(frame.rank, centred)
        self._root = matrix_power(self._source, 0.5)
        self._whiten = matrix_power(self._source, -0.5)
        self._own_factors = torch.ones_like(weights)
        self._set(frame.into.T @ added @ frame.into)

    @property
    def added(self) -> Tensor:
        return self._frame.back.T @ self._added @ self._frame.back

    def samples(self, count: int | None = None) -> Tensor:
        return self._centred[:, :count] @ (self._matrix * self._own_factors.sqrt()[:, None, None])

    def update(self, nodes: Tensor, transitions: Arcs) -> Tensor:
        """Add the covariance that the nodes lack, and return that as a share of what they should have."""
        lacking = self._own_covariances - transitions.covariances(nodes)
        wanted = self._stretched_variances() + lacking.diagonal(dim1=1, dim2=2).sum(1)
        before = self._added
        self._set(self._added + weighted(self._weights, lacking))
        steps = (wanted / self._stretched_variances()).nan_to_num(1.0).clamp(*_OWN_FACTOR_STEP)
        # In more variables a cloud reaches fewer nodes, and its variance answers a stretch more steeply.
        self._own_factors = (self._own_factors * steps ** (1 / self._frame.rank)).clamp(*_OWN_FACTORS)
        return (self._added - before).norm() / self._source.norm()

    def _stretched_variances(self) -> Tensor:
        return (self._own_covariances * (self._matrix @ self._matrix)).sum((1, 2)) * self._own_factors

    def _set(self, added: Tensor) -> None:
        factors = matrix_power(self._whiten @ (self._source + added) @ self._whiten, 1.0, *_SHARED_FACTORS)
        self._added = self._root @ factors @ self._root - self._source
        self._matrix = transport(self._source, self._source + self._added, (self._root, self._whiten))


class MomentGoal:
    """A goal for `Restoration`: the covariance in the directions that the nodes carry, and rare nodes' probability.

    Both are means over the nodes: of the products of whitened coordinates, and of a rare node's indicator.
    """

    def __init__(self, frame: Frame, nodes: Tensor, mass: Tensor, body: StageBody | None, least: float) -> None:
        """`nodes` are in the frame. The covariance to hold is that of `body`, if there is one."""
        self._rare = (mass < _WATCHED_MASS * least).nonzero()[:, 0]
        self._raised = _RAISED_MASS * least
        self._frame = self._own_frame = frame
        self._compression = None if body is None else body.compression
        if body is not None and self._compression is not None:
            self._own_frame = Frame.whitening(body.problem, body.enter(frame.leave(nodes)))
        self._axes = nodes.new_zeros(self._own_frame.rank, 0)
        if body is not None and self._own_frame.rank:
            into = self._own_frame.into
            whiten = matrix_power(into.T @ body.covariance @ into, -0.5, least=_LEAST_VARIANCE)
            kept, axes = torch.linalg.eigh(covariance(self._seen(nodes) @ whiten, mass))
            self._axes = whiten @ axes[:, (kept > _LOST) & (kept < 1 / _LOST)]
        self._rows, self._columns = torch.triu_indices(*[self._axes.shape[1]] * 2, device=nodes.device)
        self._into = self._own_frame.into @ self._axes

    def __call__(self, nodes: Tensor, mass: Tensor) -> tuple[Features, Tensor]:
        rows, columns = self._rows, self._columns
        # The frame is centred on the mean of the forwards, which is the nodes' mean once they hold.
        points, axes = self._seen(nodes) @ self._axes, self._axes
        if self._compression is not None:  # no forward holds the mean of compressed nodes
            points = points - mass @ points
            axes = self._frame.back * self._compression.slope(self._frame.leave(nodes))[:, None] @ self._into
        values = points[:, rows] * points[:, columns]
        slopes = axes[..., rows] * points[:, None, columns] + axes[..., columns] * points[:, None, rows]
        excess = mass @ values - (rows == columns).to(mass.dtype)
        if len(self._rare):
            indicators = _MASS_WEIGHT / self._raised * indicators_of(self._rare, nodes)
            values = torch.cat([values, indicators], 1)
            slopes = torch.nn.functional.pad(slopes, (0, len(self._rare)))
            excess = torch.cat([excess, (mass @ indicators - _MASS_WEIGHT).clamp_max(0)])
        return Features(values, slopes), excess

    def covariance_errors(self, nodes: Tensor, mass: Tensor, target: Tensor) -> Tensor:
        """The errors in the covariance alone, as a function of the target too."""
        reached = covariance(self._seen(nodes) @ self._axes, mass)
        return (reached - self._into.T @ target @ self._into)[self._rows, self._columns]

    def _seen(self, nodes: Tensor) -> Tensor:
        if self._compression is None:
            return nodes
        return self._own_frame.enter(self._compression(self._frame.centre + nodes @ self._frame.back))
