"""Does a lattice keep what a trained recurrent generator knows? Train one on arch's daily series, and compare."""

import math
import sys
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

import torchlattice as tl
from experiments.helpers import harness
from torchlattice.history.bundled import bundled_history, riskfree_rate
from torchlattice.processes.fresh import fresh_paths
from torchlattice.processes.noise import Noise
from torchlattice.tensors.inputs import CPU, random_source, whole_number

_DAYS_A_YEAR = 252
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class RecurrentGenerator(nn.Module):
    """Daily log returns are normal, with volatilities that a GRU forecasts from the returns before them."""

    def __init__(self, usual: Tensor, memory: int, days: int, rate: float) -> None:
        super().__init__()
        dim = len(usual)
        self.gru = nn.GRU(dim, memory, batch_first=True, device=CPU)
        self.head = nn.Linear(memory, dim, device=CPU)
        self.mixing = nn.Parameter(torch.eye(dim, device=CPU))
        self.usual, self.days, self.drift = usual, days, rate / _DAYS_A_YEAR
        self.lower = 0.0
        self.names: list[str] = []
        self.today: tuple[Tensor, Tensor]

    def _root(self, memory: Tensor) -> Tensor:
        """The Cholesky factor of tomorrow's covariance. A bounded volatility keeps every price's mean finite."""
        volatility = self.usual * torch.exp(1.5 * torch.tanh(self.head(memory)))
        return volatility[..., None] * nn.functional.normalize(self.mixing.tril(), dim=1)

    def surprise(self, returns: Tensor) -> Tensor:
        """The negative log likelihood of each day but the first, for returns (windows, days, d)."""
        root = self._root(self.gru(returns[:, :-1] / self.usual)[0])
        mean = self.drift - root.square().sum(-1) / 2
        return -MultivariateNormal(mean, scale_tril=root).log_prob(returns[:, 1:])

    def start_from(self, prices: Tensor, returns: Tensor) -> None:
        self.today = prices, self.gru(returns[None] / self.usual)[0][0, -1]

    def initial(self) -> tuple[Tensor, Tensor]:
        return self.today

    def step(self, values: Tensor, hidden: Tensor, t: int, noise: Noise) -> tuple[Tensor, Tensor]:
        for _ in range(self.days):
            root = self._root(hidden)
            returns = self.drift - root.square().sum(2) / 2 + (root * noise.normal(len(self.usual))[:, None]).sum(2)
            values = values * returns.exp()
            hidden = self.gru((returns / self.usual)[:, None], hidden[None])[1][0]
        return values, hidden

    def forwards(self, values: Tensor, t: int) -> Tensor:
        return values * math.exp(self.drift * self.days)


def train(generator: RecurrentGenerator, returns: Tensor, config: Any) -> list[float]:
    """Maximum likelihood on random windows. Return each iteration's loss."""
    random, losses = random_source(config.seed), []
    windows = returns.unfold(0, config.window, 1).mT
    optimiser = torch.optim.Adam(generator.parameters(), config.learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, config.iterations)
    for _ in range(config.iterations):
        loss = generator.surprise(windows[torch.from_numpy(random.integers(len(windows), size=config.batch))]).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
    return losses


def experiment(config: Any, output: harness.Output) -> None:
    for key in ("memory", "iterations", "batch", "days", "paths"):
        whole_number(getattr(config, key), key)
    history = bundled_history().dropna()
    prices = torch.from_numpy(history.to_numpy(copy=True))
    returns = prices.log().diff(dim=0).float()
    known = len(returns) - whole_number(config.held_out, "held_out")
    if whole_number(config.window, "window", 2) > known:
        raise tl.InputError(f"window and held_out together exceed the {len(returns)} days of history. Lower them.")
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(whole_number(config.seed, "seed", 0))
        generator = RecurrentGenerator(returns[:known].std(0), config.memory, config.days, riskfree_rate())
    generator.names = list(history)
    losses = train(generator, returns[:known], config)

    with torch.no_grad():
        constant = MultivariateNormal(returns[:known].mean(0), returns[:known].T.cov())
        surprises = {
            "recurrent": generator.surprise(returns[None])[0, known - 1 :],
            "constant covariance": -constant.log_prob(returns[known:]),
        }
        generator.start_from(prices[-1], returns)
        lattice = tl.build(generator, config.steps, config.nodes, samples=config.samples, seed=config.seed)
    output.table("fit", [{"model": name, "held_out_loss": float(days.mean())} for name, days in surprises.items()])

    paths = fresh_paths(generator, config.steps, config.paths, config.seed + 1)
    last, probabilities = lattice.nodes[-1], lattice.probabilities[-1]
    deviation = (probabilities @ (last - probabilities @ last).square()).sqrt()
    columns = {
        "variable": lattice.names,
        "forward_error": tl.check(lattice).forward_error.amax(0).tolist(),
        "lattice_std": deviation.tolist(),
        "generator_std": paths[:, -1].std(0).tolist(),
    }
    output.table("lattice", [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])
    output.figure("recurrent", _figure(losses, lattice, paths))
    lattice.save(output.folder / "lattice.safetensors")


def _figure(losses: list[float], lattice: Any, paths: Tensor) -> Figure:
    figure, panels = harness.subplots(2, 2)
    training, *fans = panels.flat
    training.plot(losses)
    training.set(title="training", xlabel="iteration", ylabel="negative log likelihood a day")
    bands = np.quantile(paths.numpy(), _QUANTILES, axis=0)
    for variable, (panel, name) in enumerate(zip(fans, lattice.names, strict=True)):
        lines = panel.plot(bands[:, :, variable].T, color="C1", linewidth=1)
        for t, (nodes, probabilities) in enumerate(zip(lattice.nodes, lattice.probabilities, strict=True)):
            dots = panel.scatter([t] * len(nodes), nodes[:, variable], 150 * probabilities, color="C0", alpha=0.5)
        panel.set(title=name, xlabel="stage")
        panel.legend([dots, lines[0]], ["nodes, by probability", "generator: 5, 25, 50, 75, 95%"], fontsize="small")
    return figure


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "recurrent"))
