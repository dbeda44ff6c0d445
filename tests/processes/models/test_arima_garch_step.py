import math

import numpy as np
import pytest
import torch

import torchlattice as tl
from tests.processes.histories import MARKET, dated, garch, market
from torchlattice.processes.fitting.garch import GRID, MOST_VARIANCE
from torchlattice.processes.noise import Noise
from torchlattice.tensors.inputs import CPU

ROWS = 1001


@pytest.fixture(scope="module")
def prices():
    history = dated({name: np.exp(0.01 * garch(1500, 0.15, 0.8, 5 + 3 * k).cumsum()) for k, name in enumerate("xy")})
    return tl.ArimaGarch.fit(history, order=(2, 1, 1), garch=(1, 1))


def noise():
    return Noise(ROWS, np.random.default_rng(0), CPU)


def test_the_compiled_substeps_follow_the_garch_recursion(prices):
    simulator, fits = prices._simulator, prices._variances
    hidden = simulator.start[:, :, None].repeat(1, 1, ROWS)
    hidden[:, 0] = torch.linspace(0.1, MOST_VARIANCE, ROWS)
    before, innovations = hidden.clone(), []
    found = simulator.shocks(hidden, noise(), innovations.append)
    assert torch.equal(hidden, before)

    source = noise()
    rest = source.normal(2).numpy().T * math.sqrt(simulator.substeps)
    alpha, beta = np.array([[fit.alpha, fit.beta] for fit in fits]).T[:, :, None]
    variance, shocks, variances = hidden[:, 0].numpy(), [], []
    for left in range(simulator.substeps, 0, -1):
        scores = rest / left + math.sqrt(1 - 1 / left) * source.normal(2).numpy().T
        rest = rest - scores
        units = [np.interp(row, GRID, fit.shocks()) for row, fit in zip(scores, fits, strict=True)]
        shocks.append(np.sqrt(variance) * units)
        variances.append(variance)
        variance = np.minimum(1 - alpha - beta + alpha * shocks[-1] ** 2 + beta * variance, MOST_VARIANCE)
    assert (variance == MOST_VARIANCE).any()
    effects = simulator._responses[..., None] * np.array(shocks)[:, :, None]
    expected = [
        (torch.stack(innovations), effects[:, :, 0]),
        (found.change, effects[:, :, 0].sum(0)),
        (found.change_variance, (simulator._responses[:, :, :1] ** 2 * variances).sum(0)),
        (found.memory, effects[:, :, 2:].sum(0)),
        (found.variance, variance),
    ]
    for ours, plain in expected:
        np.testing.assert_allclose(ours.numpy(), plain, rtol=0, atol=1e-5 * np.abs(plain).max())


@pytest.mark.parametrize("has_floors", [False, True])
def test_a_step_is_the_same_with_and_without_a_gradient(prices, has_floors):
    process = tl.ArimaGarch.fit(market(), MARKET) if has_floors else prices
    assert bool(process._floors) == has_floors
    start, hidden = process.initial()

    def two_steps(today):
        source, state = noise(), (today.expand(ROWS, -1), hidden.expand(ROWS, -1, -1))
        return process.step(*process.step(*state, 0, source), 1, source)[0]

    today = start.clone().requires_grad_()
    tracked = two_steps(today)
    assert torch.equal(tracked, two_steps(start))
    (gradient,) = torch.autograd.grad(tracked.mean(), today)
    torch.testing.assert_close(torch.func.grad(lambda values: two_steps(values).mean())(start), gradient)
