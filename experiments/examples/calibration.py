"""Can gradient descent through the lattice recover a two-piece volatility from option prices?"""

import math
import sys
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchlattice as tl
from experiments.helpers import harness
from experiments.helpers.baselines import black_scholes
from torchlattice.processes.noise import Noise
from torchlattice.tensors.inputs import CPU, whole_number

SPOT = 100.0
PIECES = ("early", "late")


class TwoPiece(nn.Module):
    """A lognormal price over one year, with one volatility for each half."""

    lower = 0.0

    def __init__(self, volatility: list[float], rate: float, steps: int) -> None:
        super().__init__()
        self.log_volatility = nn.Parameter(torch.tensor(volatility, dtype=torch.float64, device=CPU).log())
        self.steps, self.growth = steps, math.exp(rate / steps)

    def initial(self) -> tuple[Tensor, None]:
        return self.log_volatility.new_tensor([SPOT]), None

    def step(self, values: Tensor, hidden: None, t: int, noise: Noise) -> tuple[Tensor, None]:
        deviation = self.log_volatility[2 * t // self.steps].exp() / math.sqrt(self.steps)
        return self.forwards(values, t) * torch.exp(deviation * noise.normal(1) - deviation**2 / 2), None

    def forwards(self, values: Tensor, t: int) -> Tensor:
        return values * self.growth


def market_prices(config: Any) -> list[float]:
    """Calls for half a year, then for a year, in closed form: the lattice has no part in its own targets."""
    early, late = config.volatility
    maturities = [(0.5, early), (1.0, math.sqrt((early**2 + late**2) / 2))]
    return [black_scholes(SPOT, k, config.rate, vol, years) for years, vol in maturities for k in config.strikes]


def lattice_prices(process: TwoPiece, config: Any) -> Tensor:
    lattice = tl.build(process, config.steps, config.nodes, seed=config.seed)

    def call(strike: float, stage: int) -> Tensor:
        return tl.european(lattice, lambda x, t: (x[:, 0] - strike).relu(), discount=1 / process.growth, stage=stage)

    return torch.stack(
        [call(strike, stage) for stage in (config.steps // 2, config.steps) for strike in config.strikes]
    )


def experiment(config: Any, output: harness.Output) -> None:
    if whole_number(config.steps, "steps") % 2:
        raise tl.InputError(f"steps must be even, so that a stage falls on the half year; got {config.steps}.")
    for key in ("volatility", "start"):
        pair = getattr(config, key)
        if not isinstance(pair, list) or len(pair) != 2 or min(pair) <= 0:
            raise tl.InputError(f"{key} must be two positive volatilities, such as [0.15,0.3]; got {pair!r}.")
    process = TwoPiece(config.start, config.rate, config.steps)
    market = process.log_volatility.new_tensor(market_prices(config))
    # Rprop shortens a parameter's step when its gradient changes sign, so it needs no tuned schedule.
    optimiser = torch.optim.Rprop(process.parameters(), lr=0.1, step_sizes=(1e-6, 0.3))
    descent = []
    for iteration in range(whole_number(config.iterations, "iterations")):
        loss = (lattice_prices(process, config) - market).square().mean()
        found = dict(zip(PIECES, process.log_volatility.exp().tolist(), strict=True))
        descent.append({"iteration": iteration, "price_error": loss.sqrt().item()} | found)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    table = output.table("descent", descent, show=False)
    best = table.loc[table["price_error"].idxmin()]
    rows = [
        {"piece": piece, "true": true, "start": start, "found": best[piece], "error": best[piece] / true - 1}
        for piece, true, start in zip(PIECES, config.volatility, config.start, strict=True)
    ]
    output.table("calibration", rows, {"error": "+.2%"})
    output.figure("calibration", _figure(table, config.volatility))


def _figure(descent: pd.DataFrame, true: list[float]) -> Figure:
    figure, (left, right) = harness.subplots(1, 2)
    descent.plot("iteration", list(PIECES), ax=left, ylabel="volatility", title="dotted: the true values")
    for piece, volatility in enumerate(true):
        left.axhline(volatility, color=f"C{piece}", linestyle=":")
    descent.plot("iteration", "price_error", ax=right, logy=True, legend=False, ylabel="root mean square price error")
    return figure


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "calibration"))
