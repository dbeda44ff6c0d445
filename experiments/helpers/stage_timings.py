"""The benchmark's methods on one stage problem, and on a batch of them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchlattice as tl
from experiments.helpers.clock import Clock, Figures
from torchlattice.quantization.problem import make_problem
from torchlattice.quantization.programs.assignment import assign

FAISS_ITERATIONS = 25  # its default
_TEMPERATURE = 0.3  # for clouds of unit variance: smooth, but no nodes merge


def stage_problem(parents: int, samples: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal clouds about normal forwards, with each variable narrower than the last, as principal components are."""
    random, spread = np.random.default_rng(0), 0.8 ** np.arange(dim)
    forwards = 50 + 1.5 * spread * random.standard_normal((parents, dim))
    return forwards[:, None] + spread * random.standard_normal((parents, samples, dim)), forwards


class StageCase:
    def __init__(self, clock: Clock, solver: Any, *, parents: int, samples: int, nodes: int, dim: int) -> None:
        self.clock, self.solver, self.count = clock, solver, nodes
        self.arrays = stage_problem(parents, samples, dim)
        self.samples, self.forwards = (torch.from_numpy(array).to(clock.device) for array in self.arrays)
        self.points = self.arrays[0].reshape(-1, dim)
        self.nodes: Tensor | None = None

    def quantize(self, seed: int) -> Figures:
        with self.clock():
            solution = tl.quantize(self.samples, self.forwards, self.count, solver=self.solver, seed=seed)
        self.nodes = solution.nodes if self.nodes is None else self.nodes
        return {"objective": float(solution.objective), "residual": solution.residual}

    def kmeans(self, seed: int) -> Figures:
        from sklearn.cluster import KMeans

        with self.clock():
            fitted = KMeans(self.count, n_init=1, random_state=seed).fit(self.points)
        return self._clustered(fitted.cluster_centers_[fitted.labels_])

    def faiss(self, seed: int) -> Figures:
        """Lloyd's iterations in float32 on all the samples: an easier problem, at the machine's speed."""
        import faiss

        points = self.points.astype(np.float32)
        rival = faiss.Kmeans(
            points.shape[1], self.count, niter=FAISS_ITERATIONS, seed=seed, max_points_per_centroid=len(points)
        )
        with self.clock():
            rival.train(points)
        return self._clustered(np.asarray(rival.centroids, np.float64)[rival.assign(points)[1]])

    def highs(self, seed: int) -> Figures:
        from experiments.helpers.highs import highs_assignments

        nodes = self._fixed_nodes().cpu().numpy()
        with self.clock():
            assignments, costs = highs_assignments(*self.arrays, nodes)
        return {"objective": costs.mean(), "residual": self._residual(assignments.mean(1) @ nodes)}

    def assign(self, seed: int) -> Figures:
        problem, nodes = make_problem(self.samples, self.forwards), self._fixed_nodes()
        with self.clock():
            plan = assign(problem, nodes).plan
        distances = (self.samples[:, :, None] - nodes[plan.index]).square().sum(3)
        means = (plan.transitions() @ nodes).cpu().numpy()
        return {"objective": float((plan.share * distances).sum(2).mean()), "residual": self._residual(means)}

    def backward(self, seed: int) -> Figures:
        samples, forwards = self.samples.clone().requires_grad_(), self.forwards.clone().requires_grad_()
        solution = tl.quantize(samples, forwards, self.count, solver=self.solver, seed=seed)
        loss = solution.objective + (solution.transitions @ solution.nodes.square()).mean()
        with self.clock():
            loss.backward()
        return {}

    def _clustered(self, nearest: np.ndarray) -> Figures:
        """Judge a clustering by the centre that it gives each sample."""
        objective = float(np.square(self.points - nearest).sum(1).mean())
        return {"objective": objective, "residual": self._residual(nearest.reshape(self.arrays[0].shape).mean(1))}

    def _fixed_nodes(self) -> Tensor:
        """Our nodes, spread by 1%: at the optimum outer forwards lie on the hull, where rounding decides an LP."""
        assert self.nodes is not None
        return self.nodes + 0.01 * (self.nodes - self.nodes.mean(0))

    def _residual(self, means: np.ndarray) -> float:
        forwards = self.arrays[1]
        return float((np.abs(means - forwards) / np.abs(forwards).max(0)).max())


class BatchCase:
    """`Quantizer`, forward and backward, on all the `problems` and on one of them: cold, and at a temperature."""

    def __init__(
        self, clock: Clock, solver: Any, *, problems: int, parents: int, samples: int, nodes: int, dim: int
    ) -> None:
        self.clock, self.solver, self.nodes, self.shape = clock, solver, nodes, (problems, parents, samples, dim)

    def _timed(self, rows: slice, temperature: float | None, seed: int) -> Figures:
        random = np.random.default_rng(seed)
        clouds = random.standard_normal(self.shape) + random.standard_normal((*self.shape[:2], 1, self.shape[3]))
        samples = torch.from_numpy(clouds[rows]).to(self.clock.device).requires_grad_()
        layer = tl.Quantizer(self.nodes, solver=self.solver, temperature=temperature, seed=seed)
        with self.clock():
            result = layer(samples)
            (result.objective.sum() + (result.transitions @ result.nodes.square()).sum()).backward()
        return {}

    def batch(self, seed: int) -> Figures:
        return self._timed(slice(None), _TEMPERATURE, seed)

    def one(self, seed: int) -> Figures:
        return self._timed(slice(1), _TEMPERATURE, seed)

    def cold_batch(self, seed: int) -> Figures:
        return self._timed(slice(None), None, seed)

    def cold_one(self, seed: int) -> Figures:
        return self._timed(slice(1), None, seed)
