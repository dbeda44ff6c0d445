"""Does a generator earn more if it is trained on the decision that it serves, and not by likelihood?

The decision is when to exercise a put. The generator is too small for a market with spikes, so it must be wrong
somewhere. Likelihood spreads that error over all prices, while the decision cares only about the low ones.
"""

import copy
import math
import sys
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchlattice as tl
from experiments.helpers import harness
from torchlattice.decisions.pricing.valuation import BermudanValue
from torchlattice.tensors.inputs import CPU, random_source, whole_number

SPOT = 30.0
METHODS = ("likelihood", "decision", "truth")
_PERSISTENCE = 0.9  # of the log price: a half life of 6.6 steps, so that waiting is a real choice
_VOLATILITY = 0.06  # of one step
_SPIKE = 1.0  # in the log price
_SPIKE_ABOVE = 0.5  # a log price that calm steps all but never reach
_LEVEL_UNIT = 0.1  # makes a step of the optimiser matter about as much in the level as in the other parameters
_BLOCKS = 50  # of fresh paths; the scatter of their means gives a standard error to 10%
_HISTORY_STREAM, _FRESH_STREAM = 0, 1


class Market:
    """The truth: a log price that reverts to its level, and spikes that last one step. It has no hidden state."""

    lower = 0.0

    def __init__(self, spikes: float) -> None:
        self.spikes = spikes

    def initial(self) -> tuple[Tensor, None]:
        return torch.tensor([SPOT], dtype=torch.float64, device=CPU), None

    def step(self, values: Tensor, hidden: None, t: int, noise: tl.Noise) -> tuple[Tensor, None]:
        logs = (values / SPOT).log()
        kept = torch.where(logs < _SPIKE_ABOVE, _PERSISTENCE * logs, 0.0) if self.spikes else _PERSISTENCE * logs
        return SPOT * torch.exp(kept + _VOLATILITY * noise.normal(1) + _SPIKE * (noise.uniform(1) < self.spikes)), None

    def paths(self, count: int, steps: int, *stream: int) -> Tensor:
        """Independent paths, (count, steps + 1, 1)."""
        noise = tl.Noise(count, random_source(*stream), CPU)
        stages = [self.initial()[0].expand(count, 1)]
        for t in range(steps):
            stages.append(self.step(stages[-1], None, t, noise)[0])
        return torch.stack(stages, 1)


class Generator(nn.Module):
    """A normal AR(1) in the log price, which has no spikes. It starts at the maximum of the likelihood of `history`."""

    lower = 0.0

    def __init__(self, history: Tensor) -> None:
        super().__init__()
        logs = (history / SPOT).log()
        before, after = logs[:, :-1].flatten(), logs[:, 1:].flatten()
        covariance = torch.stack([before, after]).cov()
        slope = covariance[0, 1] / covariance[0, 0]  # least squares is that maximum, so no tuning can improve on it
        rest = after - slope * before
        self.persistence = nn.Parameter(slope.atanh())
        self.drift = nn.Parameter(rest.mean() / _LEVEL_UNIT)
        self.log_volatility = nn.Parameter(rest.std(correction=0).log())

    def initial(self) -> tuple[Tensor, None]:
        return self.drift.new_tensor([SPOT]), None

    def next_log(self, values: Tensor) -> torch.distributions.Normal:
        mean = self.persistence.tanh() * (values / SPOT).log() + _LEVEL_UNIT * self.drift
        return torch.distributions.Normal(mean, self.log_volatility.exp())

    def step(self, values: Tensor, hidden: None, t: int, noise: tl.Noise) -> tuple[Tensor, None]:
        law = self.next_log(values)
        return SPOT * torch.exp(law.mean + law.stddev * noise.normal(1)), None

    def surprise(self, paths: Tensor) -> Tensor:
        """The negative log likelihood of a step."""
        return -self.next_log(paths[:, :-1]).log_prob((paths[:, 1:] / SPOT).log()).mean()


def valued(process: Any, nodes: int, config: Any, seed: int) -> tuple[tl.Lattice, BermudanValue]:
    lattice = tl.build(process, config.steps, nodes, seed=seed)
    return lattice, tl.bermudan(lattice, lambda values, t: (config.strike - values[:, 0]).relu())


def soft_earnings(generator: Generator, history: Tensor, config: Any, seed: int) -> Tensor:
    """What the generator's policy earns on `history`. A hard decision has no gradient, so here it is a probability.

    The generator enters only by the value of waiting, which comes from `build` and `bermudan`.
    """
    lattice, put = valued(generator, config.nodes, config, seed)
    payoffs = (config.strike - history[:, :, 0]).relu()
    earned = payoffs[:, -1]
    for t in reversed(range(1, config.steps)):
        waiting = _between(history[:, t, 0], lattice.nodes[t][:, 0], lattice.transitions[t] @ put.node_values[t + 1])
        exercises = torch.sigmoid((payoffs[:, t] - waiting) / config.softness) * (payoffs[:, t] > 0)
        earned = exercises * payoffs[:, t] + (1 - exercises) * earned
    return earned.mean()


def _between(prices: Tensor, nodes: Tensor, values: Tensor) -> Tensor:
    """The nodes' `values` at `prices`, by straight lines. Beyond the outer nodes they stay level."""
    nodes, order = nodes.sort()
    right = torch.searchsorted(nodes.detach(), prices.contiguous()).clamp(1, len(nodes) - 1)
    share = (prices - nodes[right - 1]) / (nodes[right] - nodes[right - 1])
    return torch.lerp(values[order][right - 1], values[order][right], share.clamp(0, 1))


def train(generator: Generator, history: Tensor, config: Any, seed: int) -> list[float]:
    """Gradient ascent on the soft earnings. Keep the iteration with the most, and return those of each."""
    optimiser = torch.optim.Adam(generator.parameters(), config.learning_rate, maximize=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, config.iterations)
    curve, states = [], []
    for _ in range(config.iterations):
        earnings = soft_earnings(generator, history, config, seed)
        curve.append(earnings.item())
        states.append(copy.deepcopy(generator.state_dict()))
        optimiser.zero_grad()
        earnings.backward()
        optimiser.step()
        schedule.step()
    generator.load_state_dict(states[curve.index(max(curve))])
    return curve


@torch.no_grad()
def tried(process: Any, fresh: Tensor, config: Any, seed: int) -> tuple[dict[str, float], Tensor, list[float]]:
    """The policy's figures, its earnings on each block of `fresh`, and each stage's highest price that exercises."""
    lattice, put = valued(process, config.policy_nodes, config, seed)
    blocks = fresh.new_tensor([put.evaluate(block).earned for block in fresh.chunk(_BLOCKS)])
    figures = {"promised": put.value.item(), "earned": blocks.mean().item(), "error": _error(blocks)}
    if isinstance(process, Generator):
        figures["surprise"] = process.surprise(fresh).item()
    pairs = zip(lattice.nodes[1:-1], put.exercise[1:-1], strict=True)
    return figures, blocks, [max(nodes[chosen, 0].tolist(), default=math.nan) for nodes, chosen in pairs]


def _error(blocks: Tensor) -> float:
    return blocks.std().item() / math.sqrt(len(blocks))


def experiment(config: Any, output: harness.Output) -> None:
    _require_sound(config)
    rows, curves, limits = [], [], []
    for name, spikes in config.markets.items():
        market = Market(spikes)
        for seed in config.seeds:
            history = market.paths(config.history, config.steps, seed, _HISTORY_STREAM)
            fresh = market.paths(config.paths // _BLOCKS * _BLOCKS, config.steps, seed, _FRESH_STREAM)
            fitted = Generator(history)
            trained = copy.deepcopy(fitted)
            run = {"market": name, "seed": seed}
            curve = train(trained, history, config, seed)
            curves += [run | {"iteration": at, "soft_earnings": value} for at, value in enumerate(curve)]
            trials = [tried(process, fresh, config, seed) for process in (fitted, trained, market)]
            for method, (figures, blocks, highest) in zip(METHODS, trials, strict=True):
                gains = blocks - trials[0][1]
                rows.append(
                    run | {"method": method} | figures | {"gain": gains.mean().item(), "gain_error": _error(gains)}
                )
                limits += [run | {"method": method, "stage": t, "price": price} for t, price in enumerate(highest, 1)]
    runs = output.table("runs", rows, show=False)
    output.table("training", curves, show=False)
    formats = dict.fromkeys(("error", "gain", "gain_error", "worst_gain", "worst_gain_error"), ".4f")
    output.table("decision_training", _summary(runs), formats)
    output.figure("decision_training", _figure(runs, output.table("exercise", limits, show=False)))


def _require_sound(config: Any) -> None:
    least = {"steps": 2, "history": 2, "nodes": 2, "iterations": 1, "policy_nodes": 2, "paths": _BLOCKS}
    for key, number in least.items():
        whole_number(getattr(config, key), key, number)
    for key in ("strike", "learning_rate", "softness"):
        if not isinstance(value := getattr(config, key), int | float) or not 0 < value < math.inf:
            raise tl.InputError(f"{key} must be a positive number; got {value!r}.")
    if not isinstance(config.seeds, list) or not config.seeds:
        raise tl.InputError(f"seeds must be a list, such as [0,1]; got {config.seeds!r}.")
    chances = list(config.markets.values()) if isinstance(config.markets, dict) else []
    if not chances or not all(isinstance(chance, int | float) and 0 <= chance < 1 for chance in chances):
        raise tl.InputError(f"markets must give each name a chance from 0 to below 1; got {config.markets!r}.")


def _summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Medians over the seeds, and the seed that is worst. A gain is over likelihood, on the same paths."""
    groups = runs.groupby(["market", "method"], sort=False)
    summary = groups[["surprise", "promised", "earned", "error", "gain", "gain_error"]].median()
    summary["worst_earned"] = groups["earned"].min()
    summary[["worst_gain", "worst_gain_error"]] = runs.loc[groups["gain"].idxmin(), ["gain", "gain_error"]].to_numpy()
    return summary


def _figure(runs: pd.DataFrame, limits: pd.DataFrame) -> Figure:
    markets = runs["market"].unique()
    figure, panels = harness.subplots(len(markets), 2, squeeze=False)
    for market, (left, right) in zip(markets, panels, strict=True):
        for place, method in enumerate(METHODS):
            own = runs[(runs["market"] == market) & (runs["method"] == method)]
            beside = place + (pd.RangeIndex(len(own)) - (len(own) - 1) / 2) / (2 * len(own))
            left.errorbar(beside, own["earned"], 2 * own["error"], fmt="o", color=f"C{place}")
            prices = limits[(limits["market"] == market) & (limits["method"] == method)].groupby("stage")["price"]
            right.plot(prices.median(), color=f"C{place}", label=method)
            right.fill_between(prices.min().index, prices.min(), prices.max(), color=f"C{place}", alpha=0.2, lw=0)
        left.set_xticks(range(len(METHODS)), METHODS)
        left.set(title=f"{market}: earned on fresh paths", ylabel="each seed, ± 2 standard errors")
        right.set(title=f"{market}: exercise below this price", xlabel="stage", ylabel="median and range of the seeds")
        right.legend()
    return figure


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "decision_training"))
