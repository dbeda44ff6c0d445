"""Simulating one lattice step of `ArimaGarch`.

A step spans several rows of the history, such as the 21 trading days of a month, and each is simulated as a substep.
`ComponentSimulator` does that for the principal components. A `Floor` scales down the shocks of a variable that comes
near its floor.

The components' shocks depend only on the noise, which is drawn on the CPU, and on their own variance. They have no
gradient, so one compiled loop makes them for every device. All that depends on the variables' values is in torch.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.processes.fitting.arima import Arima
from torchlattice.processes.fitting.garch import GRID, MOST_VARIANCE, Garch
from torchlattice.processes.fitting.history_sample import HistorySample
from torchlattice.processes.market.columns import UNITS
from torchlattice.processes.market.yield_curve import YieldCurve
from torchlattice.processes.models.quick_normals import quick_normals
from torchlattice.processes.noise import Noise
from torchlattice.runtime.compiled import cached
from torchlattice.runtime.torch_internals import uncompiled
from torchlattice.tensors.autograd import as_array

RATE_MARGIN = 0.01  # a rate's floor is this far below zero, or below the lowest rate seen
LEAST_SHARE = 0.05  # of a shock, so that no node is riskless

_MOST_SCORE, _CELLS_PER_SCORE = float(GRID[-1]), float(1 / (GRID[1] - GRID[0]))


class ComponentShocks(NamedTuple):
    """What the shocks of one step come to, for each of c components and N samples."""

    change: Tensor  # (c, N)
    change_variance: Tensor  # (c, N): the sum over the substeps, of the variance that each had when it began
    memory: Tensor  # (c, size - 2, N), to be added to the expected memory
    variance: Tensor  # (c, N), of the next shock


class ComponentSimulator:
    """Steps the c principal components of N samples, each by its own ARIMA and GARCH models.

    The hidden state is (N, c, size): each component's variance, its level, and its recent changes and shocks.
    The methods take it as (c, size, N).
    """

    def __init__(self, scores: np.ndarray, means: Sequence[Arima], variances: Sequence[Garch], rows: float) -> None:
        self.substeps = substeps = max(round(rows), 1)
        systems = [arima.system(series) for arima, series in zip(means, scores.T, strict=True)]
        count = len(systems)
        size = max((len(state) for _, _, state in systems), default=2)
        ahead = np.zeros((count, size, size))
        responses = np.zeros((substeps, count, size))
        start = np.zeros((count, size))
        for index, (matrix, impact, state) in enumerate(systems):
            used = len(state)
            start[index, 0] = variances[index].variance
            start[index, 2:used] = state[2:]
            ahead[index, :used, :used] = np.linalg.matrix_power(matrix, substeps)
            # A month is 4.35 weeks: four are simulated, with the variance and the drift of 4.35.
            stretch = rows / substeps if means[index].differences else 1.0
            ahead[index, 0, 1] *= stretch
            response = impact * math.sqrt(stretch * np.mean(means[index].residuals ** 2))
            for substep in reversed(range(substeps)):
                responses[substep, index, :used], response = response, matrix @ response
        ahead[:, 0, 0] -= 1
        self.start, self._ahead, self._responses = torch.from_numpy(start), torch.from_numpy(ahead), responses
        moments = (responses * responses[:, :, :1]).sum(0)
        self._gains = torch.from_numpy(moments[:, 2:] / np.maximum(moments[:, :1], 1e-300))
        self._table = np.array([garch.shocks() for garch in variances]).reshape(count, len(GRID))
        self._weights = np.array([[garch.alpha, garch.beta] for garch in variances], dtype=float).reshape(count, 2)

    def expected(self, levels: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of the components' change (c, N), and of their next memory (c, size - 2, N).

        A node's `levels` (c, N) differ from those that its hidden state came with. The memory takes that gap as it
        would take an innovation; otherwise a spike that is due to revert would stay, and the variance would grow.
        """
        levels = levels[:, None]
        memory = hidden[:, 2:] + self._gains.to(hidden.device)[:, :, None] * (levels - hidden[:, 1:2])
        ahead = self._ahead.to(hidden.device) @ torch.cat([levels, torch.ones_like(levels), memory], 1)
        return ahead[:, 0], ahead[:, 2:]

    @uncompiled
    def shocks(self, hidden: Tensor, noise: Noise, each: Callable[[Tensor], None] | None = None) -> ComponentShocks:
        """Simulate the substeps. `each` is called with what each of them in turn adds to the change, (c, N)."""
        count, size, rows = hidden.shape
        variance = as_array(hidden[:, 0]).astype(np.float64, order="C")
        sums = np.zeros((count, size, rows))
        # The sum of the substeps' normal scores comes first, so that it gets the best Sobol columns.
        rest = quick_normals(noise, count) * math.sqrt(self.substeps)
        for left, response in zip(range(self.substeps, 0, -1), self._responses, strict=True):
            draws = quick_normals(noise, count) if left > 1 else np.zeros_like(rest)
            _substep(left, self._table, self._weights, response, rest, draws, variance, sums)
            if each is not None:
                each(torch.from_numpy(draws * response[:, :1]).to(hidden.device))
        totals, latest = (torch.from_numpy(part).to(hidden.device) for part in (sums, variance))
        return ComponentShocks(change=totals[:, 0], change_variance=totals[:, 1], memory=totals[:, 2:], variance=latest)


@cached
def _substep(
    left: int,
    tables: np.ndarray,
    weights: np.ndarray,
    responses: np.ndarray,
    rests: np.ndarray,
    draws: np.ndarray,
    variances: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Turn the normal `draws` (c, N) into shocks, in place, and bring `rests`, `variances` and `sums` up to date.

    `rests` is the sum of the normal scores of the `left` substeps that remain, and a Brownian bridge takes this one's
    score out of it. `sums` (c, size, N) holds the first three fields of `ComponentShocks`.
    """
    share, spread = 1 / left, math.sqrt(1 - 1 / left)
    for component in range(len(draws)):
        alpha, beta = weights[component, 0], weights[component, 1]
        table, response, total = tables[component], responses[component], sums[component]
        for row in range(draws.shape[1]):
            score = share * rests[component, row] + spread * draws[component, row]
            rests[component, row] -= score
            place = (min(max(-_MOST_SCORE, score), _MOST_SCORE) + _MOST_SCORE) * _CELLS_PER_SCORE
            cell, variance = min(int(place), len(table) - 2), variances[component, row]
            shock = (table[cell] + (table[cell + 1] - table[cell]) * (place - cell)) * math.sqrt(variance)
            draws[component, row] = shock
            total[0, row] += response[0] * shock
            total[1, row] += response[0] ** 2 * variance
            for lag in range(2, len(response)):
                total[lag, row] += response[lag] * shock
            variances[component, row] = min(1 - alpha - beta + alpha * shock**2 + beta * variance, MOST_VARIANCE)


class Floor(NamedTuple):
    """Makes volatility fade near a floor, for variables that are modelled in levels.

    Symmetric shocks of the size that a crisis left in the history would take a 7% rate to -10%. So below today's level
    a shock is scaled by the distance to the floor. That changes no mean. The rates of one curve fade together, which
    keeps their spreads in proportion, and the level that the curve tends to counts as one of them.
    """

    variables: list[int]
    combinations: np.ndarray  # (g, d): combinations of the variables that are held above the floor
    floor: float
    room: float  # above the floor, where the fading starts

    def share(self, values: Tensor, shocks: Tensor) -> Tensor:
        """The share (N,) of their shocks that its variables take at `values` (d, N), whichever their sign."""
        weights = values.new_tensor(self.combinations)
        reach = (weights @ shocks).abs().clamp(min=self.room)  # so that no single shock jumps the floor
        return ((weights @ values - self.floor) / reach).amin(0).clamp(LEAST_SHARE, 1.0)


def floors_of(sample: HistorySample, curves: Iterable[YieldCurve], deviations: np.ndarray) -> Iterator[Floor]:
    """`deviations` are those of one step's change."""
    values, identity = sample.values, np.eye(len(sample.columns))
    for curve in curves:
        rates = identity[curve.variables] * [[UNITS[quote.unit]] for quote in curve.quotes]
        combinations = np.vstack([rates, curve.level_weights @ rates])
        today = (combinations @ values[-1]).min()
        floor = min(0.0, today, (values @ rates.T).min()) - RATE_MARGIN
        yield Floor(curve.variables, combinations, floor, today - floor)
    for index, column in enumerate(sample.columns):
        if column.kind != "price" and math.isfinite(column.lower) and deviations[index] > 0:
            room = max(values[-1, index] - column.lower, deviations[index])
            yield Floor([index], identity[[index]], column.lower, room)
