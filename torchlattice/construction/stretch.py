"""Stretching the sample clouds about their forwards, so that the nodes come out with the samples' own variance.

One matrix serves all parents, and sets the mean covariance. A factor per parent then sets that parent's total
variance: without it the quantization error, which is largest in the tails, would be taken out of the middle.
"""

import torch
from torch import Tensor

from torchlattice.construction import targets
from torchlattice.stage.frame import Frame, identity, matrix_power

_SHARED = (0.05, 30.0)  # the least and greatest factor on a variance
_OWN = (0.2, 2.0)


class Stretch:
    def __init__(self, frame: Frame, centred: Tensor, weights: Tensor, added: Tensor) -> None:
        """`centred` samples are in the `frame`; `added`, a guess at the covariance to add, is in the user's units."""
        self._frame, self._centred, self._weights = frame, centred, weights
        self._each = centred.mT @ centred / centred.shape[1]
        self._wanted = (weights @ self._each.flatten(1)).view_as(self._each[0])
        self._source = self._wanted + 1e-4 * (float(self._wanted.trace()) + 1e-100) * identity(frame.rank, centred)
        self._root, self._whiten = matrix_power(self._source, 0.5), matrix_power(self._source, -0.5)
        self._own = torch.ones_like(weights)
        self._set(frame.into.T @ added @ frame.into)

    @property
    def added(self) -> Tensor:
        return self._frame.back.T @ self._added @ self._frame.back

    def samples(self) -> Tensor:
        return self._centred @ (self._matrix * self._own.sqrt()[:, None, None])

    def update(self, nodes: Tensor, transitions: Tensor) -> float:
        """Add what the nodes lack, and return that as a share of what they should have."""
        offsets = nodes - (transitions @ nodes)[:, None]
        lacking = self._each - (offsets * transitions[..., None]).mT @ offsets
        mean = (self._weights @ lacking.flatten(1)).view_as(self._wanted)
        goal = self._variances() * self._own + lacking.diagonal(dim1=1, dim2=2).sum(1)
        before = self._added
        self._set(self._added + mean)
        # In more variables a cloud reaches fewer nodes, and its variance answers a stretch more steeply.
        steps = (goal / (self._variances() * self._own)).nan_to_num(1.0).clamp(0.3, 3.0) ** (1 / self._frame.rank)
        self._own = (self._own * steps).clamp(*_OWN)
        return float((self._added - before).norm() / self._source.norm())

    def _variances(self) -> Tensor:
        return (self._each * (self._matrix @ self._matrix)).sum((1, 2))

    def _set(self, added: Tensor) -> None:
        factors = matrix_power(self._whiten @ (self._source + added) @ self._whiten, 1.0, *_SHARED)
        self._added = self._root @ factors @ self._root - self._source
        self._matrix = targets.transport(self._source, self._source + self._added)
