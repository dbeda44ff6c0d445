"""One variable's steps: the network's one-step forecasts, held to its forecast of each stage from today.

Fed its own samples, the network takes a few moves in one direction for a trend and carries it on, so that some paths
explode. It was trained to forecast many steps at once, and those forecasts stay sober. So each step has two parts.

1. A value is drawn from the one-step quantiles that follow the path so far. This ties the stages together.
2. A rising map, the same for all paths, gives the stage as a whole the quantiles that the network forecasts for it.

Both are prepared once for each stage, on a cloud of paths with a seed of its own. So a row's step does not depend on
the other rows, and a build and its audit see the same process.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from torchlattice.processes.pretrained.bolt import Bolt
from torchlattice.processes.pretrained.distribution import KnotDistribution, remap
from torchlattice.processes.pretrained.regression import MEMORY, SurrogateRegression
from torchlattice.tensors.inputs import random_source

CLOUD = 8192  # paths; they place a decile to 0.3% of probability
PROBE_REACH = 1.3  # the paths put to the network spread this much wider than the cloud, as a lattice's nodes do
POOLED = 1024  # even draws from each path's forecast, where several are pooled; some fall in the last knot of a tail
_STREAM = 7  # tells this random stream from the others of the same seed


class RolloutStep(NamedTuple):
    """The step from one stage."""

    regression: SurrogateRegression
    source: np.ndarray  # quantiles of the cloud's draws
    target: np.ndarray  # and those that the network forecasts


class _RolloutProgress(NamedTuple):
    stages: tuple[RolloutStep, ...]
    cloud: np.ndarray  # (CLOUD, stages): the paths from stage 0, or as much of their end as is still needed
    targets: np.ndarray  # (leads, knots), for the stages that come next


class Rollout:
    """The steps that follow `series`. Values are on its scale, and `probes` paths a stage go to the network."""

    def __init__(self, bolt: Bolt, series: np.ndarray, bounds: tuple[float, float], context: int, probes: int) -> None:
        self._bolt, self._series, self._bounds = bolt, series, bounds
        self._context, self._probes = context, probes
        self._distribution = KnotDistribution(bolt.levels)
        self._progress = _RolloutProgress((), np.full((CLOUD, 1), series[-1]), np.empty((0, 0)))

    def stage(self, t: int) -> RolloutStep:
        progress = self._progress
        while len(progress.stages) <= t:
            with torch.device("cpu"):
                # Replaced whole, so that threads which share a process at worst repeat each other's work.
                self._progress = progress = self._advanced(progress)
        return progress.stages[t]

    def step(self, last: Tensor, changes: Tensor, t: int, uniform: Tensor) -> Tensor:
        """The next values (N,) of paths with these `last` values (N,) and `changes` (N, lags), newest first."""
        stage = self.stage(t)
        knots = self._distribution.knots(stage.regression.quantiles(last, changes))
        return self._mapped(self._distribution.draw(knots, uniform[:, None])[:, 0], stage)

    def centre(self, last: Tensor, changes: Tensor, t: int, logs: bool) -> Tensor:
        """The mean of `step`, or the log of that of its exponential, taking the map as straight between the knots."""
        stage = self.stage(t)
        knots = self._distribution.knots(stage.regression.quantiles(last, changes))
        return self._distribution.centre(self._mapped(knots, stage), logs)

    def _mapped(self, values: Tensor, stage: RolloutStep) -> Tensor:
        return remap(values, values.new_tensor(stage.source), values.new_tensor(stage.target)).clamp(*self._bounds)

    def _advanced(self, progress: _RolloutProgress) -> _RolloutProgress:
        t, cloud, distribution = len(progress.stages), progress.cloud, self._distribution
        targets = progress.targets if len(progress.targets) else self._targets(cloud, t)
        last = torch.from_numpy(cloud[:, -1].copy())
        changes = torch.from_numpy(-np.diff(cloud[:, : -MEMORY - 2 : -1]))
        probes = self._spread(cloud, t, PROBE_REACH)
        answers = self._bolt.quantiles(self._contexts(cloud[probes]))[:, 0]
        regression = SurrogateRegression.fit(last[probes], changes[probes], answers, distribution.median)

        uniform = torch.from_numpy(random_source(0, _STREAM, t).permutation(_midpoints(CLOUD)))
        drawn = distribution.draw(distribution.knots(regression.quantiles(last, changes)), uniform[:, None])[:, 0]
        stage = RolloutStep(regression, np.quantile(drawn.numpy(), distribution.levels), targets[0])
        cloud = np.c_[cloud[:, -max(self._context, MEMORY) :], self._mapped(drawn, stage).numpy()]
        return _RolloutProgress((*progress.stages, stage), cloud, targets[1:])

    def _targets(self, cloud: np.ndarray, t: int) -> np.ndarray:
        """The knots of the next stages. Past the reach of today's forecast, those from several paths are pooled."""
        forecasts = self._bolt.quantiles(self._contexts(cloud[self._spread(cloud, t, 1.0)]))
        knots = self._distribution.knots(torch.from_numpy(forecasts).flatten(0, 1))
        if len(forecasts) == 1:
            return knots.numpy()
        uniform = torch.from_numpy(_midpoints(POOLED)).expand(len(knots), -1)
        pooled = self._distribution.draw(knots, uniform).view(*forecasts.shape[:2], -1)
        return np.quantile(pooled.numpy(), self._distribution.levels, axis=(0, 2)).T

    def _spread(self, cloud: np.ndarray, t: int, reach: float) -> np.ndarray:
        """The numbers of some paths, from a low last value to a high one. At stage 0 all paths are the same."""
        ranks = ndtr(reach * ndtri(_midpoints(self._probes if t else 1))) * CLOUD
        return cloud[:, -1].argsort(kind="stable")[np.unique(ranks.astype(int))]

    def _contexts(self, paths: np.ndarray) -> np.ndarray:
        return np.c_[np.tile(self._series[:-1], (len(paths), 1)), paths][:, -self._context :]


def _midpoints(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count
