"""A solver and a process as a user would write them: from public names alone."""

import torch

import torchlattice as tl


class Lloyd(tl.Solver):
    """Weighted k-means, made to hold the forwards at the end."""

    def __init__(self, iterations=10):
        self.iterations = iterations

    def solve(self, problem, nodes, start, random):
        points = problem.samples.flatten(0, 1)
        weights = problem.weights.repeat_interleave(problem.samples.shape[1])
        centres = points[random.choice(len(points), nodes, replace=False, p=(weights / weights.sum()).numpy())]
        for _ in range(self.iterations):
            cells = torch.cdist(points @ problem.metric_root, centres @ problem.metric_root).argmin(1)
            shares = torch.nn.functional.one_hot(cells, nodes).T * weights
            mass = shares.sum(1, keepdim=True)
            centres = torch.where(mass > 0, shares @ points / mass, centres)
        return self.complete(problem, centres)


class Inflow(tl.Process):
    """It halves its distance to 10 at each step, and a shock of variance 1 follows."""

    names = ("inflow",)

    def initial(self):
        return [14.0], None

    def step(self, values, hidden, t, noise: tl.Noise):
        return self.forwards(values, t) + noise.normal(1), None

    def forwards(self, values, t):
        return 10 + (values - 10) / 2
