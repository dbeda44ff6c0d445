"""From a stage problem to a search that is ready to run."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlattice.stage import seeding
from torchlattice.stage.frame import Frame
from torchlattice.stage.plan import Plan
from torchlattice.stage.problem import TOLERANCE, Problem
from torchlattice.stage.smoothed.search import Search
from torchlattice.stage.smoothed.shifts import Kernel
from torchlattice.stage.solution import Solution, make_solution

# A direction of far less variance than the distortion needs huge multipliers. So the search sees it stretched to
# this share of the distortion per direction, which is too little to move the other directions' nodes.
_FAINTEST = 0.03


class Setting:
    """A problem in its principal frame."""

    def __init__(self, problem: Problem) -> None:
        samples = seeding.recentred(problem)
        self.problem, self.frame = problem, Frame.principal(problem, samples.flatten(0, 1))
        self.points, self.forwards = self.frame.enter(samples), self.frame.enter(problem.forwards)

    def exact(self, count: int) -> Solution | None:
        """With no more distinct samples than nodes, the samples themselves are the best nodes."""
        problem, distinct = self.problem, self._distinct(count)
        if distinct is None:
            return None
        order = distinct[0][:, 0].argsort(stable=True)
        nodes, index = distinct[0][order].clamp(problem.lower, problem.upper), order.argsort()[distinct[1]][..., None]
        plan = Plan(index, nodes.new_ones(index.shape), len(nodes))
        if problem.residual(nodes, plan.transitions()) > TOLERANCE or not torch.allclose(
            nodes, distinct[0][order], 1e-12, 0
        ):
            return None
        solution = make_solution(problem, nodes, plan, "converged", "lagrangian", [])
        return replace(solution, _shifts=torch.zeros_like(problem.forwards))

    def _distinct(self, count: int) -> tuple[Tensor, Tensor] | None:
        """The distinct samples, in the user's units, and each one's number, if there are at most `count`."""
        if self.frame.rank == 0:
            return self.problem.forwards[:1], self.points.new_zeros(self.points.shape[:2], dtype=torch.int64)
        white = self.points.flatten(0, 1)
        for rows in (white[: 2 * count + 1], white):  # the first few settle it for continuous samples
            mixed = (rows / rows.abs().amax(0).clamp_min(1e-300)) @ rows.new_tensor(np.cos(np.arange(rows.shape[1])))
            ordered, order = mixed.sort()
            new = torch.cat([ordered.new_ones(1), ordered.diff()]) > 1e-12
            if int(new.sum()) > count:
                return None
        which = torch.empty_like(order).scatter_(0, order, new.cumsum(0) - 1)
        return seeding.recentred(self.problem).flatten(0, 1)[order[new]], which.view(self.points.shape[:2])

    def search(
        self, count: int, start: Tensor | None, random: np.random.Generator, make_kernel: Callable[[Tensor], Kernel]
    ) -> Search:
        """A search from `start`, or from k-means, with `count` nodes if the samples have a use for them."""
        weights = self.problem.weights
        points = seeding.draw(self.points, weights, 40 * count + 500, random)
        if start is not None and len(start) == count:
            nodes = self.frame.enter(start)
        else:
            nodes = self._seeds(points, count, random)
            if start is not None:
                nodes = _extended(self.frame.enter(start), nodes, count)
        centred = self.points - self.forwards[:, None]
        variances = weights @ self.points.square().mean(1)
        variances = variances + 1e-3 * self.forwards.square().mean(0) + 1e-30
        distortion = float(seeding.nearest(points, nodes)[0].mean())
        level = max(seeding.water_level(variances, distortion), 1e-3 * float(variances.max()) / count**2, 1e-12)
        factors = torch.maximum(_FAINTEST / variances, variances.new_tensor(1 / level)).sqrt()
        frame = self.frame.rescaled(factors)
        return Search(frame, centred * factors, self.forwards * factors, weights, nodes * factors, make_kernel)

    def scattered(self, count: int, random: np.random.Generator) -> Tensor:
        """A random start: up to `count` of the samples, in the user's units."""
        points = self.points.flatten(0, 1).unique(dim=0)
        return self.frame.leave(points[torch.from_numpy(random.permutation(len(points))[:count]).to(points.device)])

    def separate(self, count: int, random: np.random.Generator) -> Tensor:
        """A random feasible start for `count` >= K, in the user's units: each parent has k-means nodes of its own."""
        parents = len(self.points)
        shares = 1 + random.multinomial(count - parents, np.full(parents, 1 / parents))
        seeds = [seeding.spread_seeds(cloud, share, random) for cloud, share in zip(self.points, shares, strict=True)]
        return self.frame.leave(torch.cat([seeding.lloyd(*pair, 3) for pair in zip(self.points, seeds, strict=True)]))

    def _seeds(self, points: Tensor, count: int, random: np.random.Generator) -> Tensor:
        if self.frame.rank == 1 and len(points.unique()) > 4 * count:
            many = seeding.draw(self.points, self.problem.weights, 400 * count, random)
            return seeding.companded(many, count)
        nodes = seeding.spread_seeds(points, count, random)
        if len(nodes) < count:  # the rest go to rare samples
            return _extended(nodes, seeding.spread_seeds(self.points.flatten(0, 1), count, random), count)
        # Where the clouds hardly overlap, k-means++ misses some, and no descent brings a node across to them.
        forwards = seeding.spread_seeds(self.forwards, count, random) if count < len(self.forwards) else self.forwards
        rivals = [seeding.lloyd(points, seeds, 2) for seeds in (nodes, _extended(forwards, nodes, count))]
        fresh = seeding.draw(self.points, self.problem.weights, len(points), random)
        return min(rivals, key=lambda seeds: float(seeding.nearest(fresh, seeds)[0].mean()))


def _extended(nodes: Tensor, spare: Tensor, count: int) -> Tensor:
    """Add the spare nodes that are farthest from these, up to `count` in all."""
    distances = seeding.nearest(spare, nodes)[0]
    return torch.cat([nodes, spare[distances.topk(min(count - len(nodes), int((distances > 0).sum()))).indices]])
