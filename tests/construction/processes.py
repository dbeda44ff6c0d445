"""Small processes with known answers, and a judge of lattices."""

import numpy as np
import torch


class Steps:
    """A process from a function of (values, noise). With `fair`, each forward is the present value."""

    def __init__(self, start, move, fair=False, **attributes):
        self.start, self.move = start, move
        vars(self).update(attributes)
        if fair:
            self.forwards = lambda values, t: values

    def initial(self):
        return self.start, None

    def step(self, values, hidden, t, noise):
        return self.move(values, noise), None


class Clustering:
    """A level, and a step whose size is a hidden state: three times as large after a fall."""

    def initial(self):
        return [50.0], (torch.ones(1, dtype=torch.float64, device="cpu"), None)

    def step(self, values, hidden, t, noise):
        shocks = noise.normal(1)
        return values + hidden[0] * shocks, (1.0 + 2.0 * (shocks < 0).double(), None)


def arrays(tensors):
    return [tensor.detach().cpu().numpy() for tensor in tensors]


def last_covariance(lattice):
    nodes, weights = arrays([lattice.nodes[-1], lattice.probabilities[-1]])
    return np.atleast_2d(np.cov(nodes.T, aweights=weights, bias=True))


def assert_sound(lattice):
    nodes, reached = arrays(lattice.nodes), np.ones(1)
    for matrix, forwards, successors in zip(
        arrays(lattice.transitions), arrays(lattice.forwards), nodes[1:], strict=True
    ):
        size = np.maximum(abs(forwards).max(0), abs(successors).max(0))
        assert (abs(matrix @ successors - forwards) <= 1e-10 * size).all()
        assert abs(matrix.sum(1) - 1).max() <= 1e-12
        assert matrix.min() >= 0 and matrix[matrix > 0].min() > 1e-7
        assert len(np.unique(successors, axis=0)) == len(successors)
        assert (successors >= arrays([lattice.lower])[0]).all() and (successors <= arrays([lattice.upper])[0]).all()
        reached = reached @ matrix
        assert reached.min() > 0
