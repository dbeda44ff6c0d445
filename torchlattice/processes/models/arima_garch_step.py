"""Simulating one lattice step of `ArimaGarch`, in torch.

A step spans several rows of the history, such as the 21 trading days of a month, and each is simulated as a substep.
`ComponentSimulator` does that for the principal components. `Floors` scales down the shocks of a variable that comes
near its floor.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.inputs import CPU
from torchlattice.processes.fitting.arima import Arima
from torchlattice.processes.fitting.garch import GRID, MOST_VARIANCE, Garch
from torchlattice.processes.market.columns import UNITS, Column
from torchlattice.processes.market.yield_curve import YieldCurve
from torchlattice.processes.noise import Noise

RATE_MARGIN = 0.01  # a rate's floor is this far below zero, or below the lowest rate seen
LEAST_SHARE = 0.05  # of a shock, so that no node is riskless


class ComponentSimulator:
    """Steps the c principal components of N samples, each by its own ARIMA and GARCH models.

    The hidden state is (N, c, size): each component's variance, its level, and its recent changes and shocks.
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
        self.start, self._ahead, self._responses = (torch.from_numpy(part) for part in (start, ahead, responses))
        moments = (responses * responses[:, :, :1]).sum(0)
        self._gains = torch.from_numpy(moments[:, 2:] / np.maximum(moments[:, :1], 1e-300))
        table = np.array([garch.shocks() for garch in variances]).reshape(count, len(GRID))
        self._table = torch.from_numpy(table.ravel())
        self._slopes = torch.from_numpy(np.diff(table, append=table[:, -1:]).ravel())
        self._alpha = torch.tensor([[garch.alpha] for garch in variances], dtype=torch.float64, device=CPU)
        self._beta = torch.tensor([[garch.beta] for garch in variances], dtype=torch.float64, device=CPU)

    def expected(self, levels: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of the components' change (c, N), and of their next memory (c, size - 2, N).

        A node's `levels` (N, c) differ from those that its hidden state came with. The memory takes that gap as it
        would take an innovation; otherwise a spike that is due to revert would stay, and the variance would grow.
        """
        levels = levels[:, :, None]
        memory = hidden[:, :, 2:] + self._gains.to(hidden.device) * (levels - hidden[:, :, 1:2])
        state = torch.cat([levels, torch.ones_like(levels), memory], 2)
        ahead = self._ahead.to(hidden.device) @ state.permute(1, 2, 0)
        return ahead[:, 0], ahead[:, 2:].clone()

    def innovations(self, variance: Tensor, memory: Tensor, noise: Noise) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield what each substep adds to the step's change, and the variance of that, both (c, N).

        `variance` (c, N) and `memory` are brought up to date in place.
        """
        if len(variance) == 0:
            return
        device = variance.device
        alpha, beta, table, slopes = (part.to(device) for part in (self._alpha, self._beta, self._table, self._slopes))
        offsets = len(GRID) * torch.arange(len(variance), dtype=variance.dtype, device=device)[:, None] + len(GRID) // 2
        for response, normal in zip(
            self._responses.to(device), _brownian_bridge(noise, len(variance), self.substeps), strict=True
        ):
            position = normal.clamp_(GRID[0], GRID[-1]).mul_(1 / (GRID[1] - GRID[0])).add_(offsets).view(-1)
            cell = position.int()
            shock = table.index_select(0, cell).addcmul_(slopes.index_select(0, cell), position.frac_())
            shock = shock.view_as(variance).mul_(variance.sqrt())
            yield shock * response[:, :1], variance * response[:, :1] ** 2
            memory.addcmul_(response[:, 2:, None], shock[:, None])
            variance.mul_(beta).addcmul_(alpha, shock.square_()).add_(1 - alpha - beta).clamp_(max=MOST_VARIANCE)


def _brownian_bridge(noise: Noise, count: int, substeps: int) -> Iterator[Tensor]:
    """Independent normals (count, N) for each substep. Their sum is drawn first, from the best Sobol columns."""
    rest = noise.normal(count).T.contiguous() * math.sqrt(substeps)
    for left in range(substeps, 1, -1):
        normal = (rest / left).add_(noise.normal(count).T, alpha=math.sqrt(1 - 1 / left))
        rest -= normal
        yield normal
    yield rest


class _Floor(NamedTuple):
    variables: list[int]
    combinations: np.ndarray  # (g, d): combinations of the variables that are held above the floor
    floor: float
    room: float  # above the floor, where the fading starts


class Floors:
    """Makes volatility fade near a floor, for variables that are modelled in levels.

    Symmetric shocks of the size that a crisis left in the history would take a 7% rate to -10%. So below today's level
    a shock is scaled by the distance to the floor. That changes no mean. The rates of one curve fade together, which
    keeps their spreads in proportion, and the level that the curve tends to counts as one of them.
    """

    def __init__(
        self, columns: Sequence[Column], curves: Iterable[YieldCurve], values: np.ndarray, deviations: np.ndarray
    ) -> None:
        """`deviations` are those of one step's change."""
        identity = np.eye(len(columns))
        floors = []
        for curve in curves:
            rates = identity[curve.variables] * [[UNITS[quote.unit]] for quote in curve.quotes]
            combinations = np.vstack([rates, curve.level_weights @ rates])
            today = (combinations @ values[-1]).min()
            floor = min(0.0, today, (values @ rates.T).min()) - RATE_MARGIN
            floors.append(_Floor(curve.variables, combinations, floor, today - floor))
        for index, column in enumerate(columns):
            if column.kind != "price" and math.isfinite(column.lower) and deviations[index] > 0:
                room = max(values[-1, index] - column.lower, deviations[index])
                floors.append(_Floor([index], identity[[index]], column.lower, room))
        self._floors = floors

    def __bool__(self) -> bool:
        return bool(self._floors)

    def shares(self, values: Tensor, shocks: Tensor) -> Tensor:
        """The share of its shock that each of `values` (d, N) takes. It is the same for the opposite shock."""
        shares = torch.ones_like(values)
        for variables, combinations, floor, room in self._floors:
            weights = values.new_tensor(combinations)
            reach = (weights @ shocks).abs().clamp(min=room)  # so that no single shock jumps the floor
            share = ((weights @ values - floor) / reach).amin(0).clamp(LEAST_SHARE, 1.0)
            for variable in variables:
                shares[variable] *= share
        return shares
