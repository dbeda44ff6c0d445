"""Does the 90% band of the model that `choose_model` picks hold 90% of what came later?

At each date the model is chosen and fitted afresh from the rows up to that date, as a user would have done then. So no
outcome that is counted here took part in the choice.

Pretrained models that are named in `chronos` forecast the same outcomes from the same rows, and a second table sets
their bands and scores beside those of the chosen model.
"""

import sys
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

import torchlattice as tl
from experiments.helpers import harness
from torchlattice.cli.console import say
from torchlattice.history.bundled import bundled_history
from torchlattice.processes.choice.backtest import LEVELS, coverage_of, scores
from torchlattice.processes.fitting.history_sample import HistorySample, checked_sample
from torchlattice.processes.fitting.scales import choose_bend
from torchlattice.processes.fresh import fresh_paths

CHOSEN = "auto"


def later_values(sample: HistorySample, origin: int, steps: int, averaged: bool) -> np.ndarray:
    """What a stage stands for, (steps, d): its average, or its last row. NaN where the history has a gap."""
    stages = sample.stages[origin] + np.arange(1, steps + 1)
    averages = sample.averages[stages - sample.stages[0]]
    lasts = sample.values[np.searchsorted(sample.stages, stages, "right") - 1]
    return averages if averaged else np.where(np.isnan(averages), np.nan, lasts)


def judged(process: Any, outcomes: np.ndarray, bends: np.ndarray, count: int) -> dict[str, Any]:
    """The share of `outcomes` (steps, d) in the 90% band of `count` paths, and each variable's proper score."""
    paths = fresh_paths(process, len(outcomes), count, seed=0)[:, 1:].numpy()
    low, high = np.quantile(paths, [0.05, 0.95], axis=0)
    quantiles = np.quantile(paths, LEVELS, axis=0).swapaxes(0, 1)
    return {
        "held": coverage_of(low, high, outcomes),
        "outcomes": int(np.isfinite(outcomes).sum()),
        "score": scores(quantiles[None], outcomes[None], bends)[0],
    }


def trials(history: pd.DataFrame, step: str, steps: int, config: Any) -> list[dict[str, Any]]:
    """A row for each date and forecaster."""
    sample = checked_sample(history, None, step)
    ends = np.flatnonzero(np.diff(sample.stages))
    usable = ends[round(config.first * len(ends)) : -steps]
    if len(usable) < 2:
        raise tl.InputError(f"The history is too short for {steps} steps of {step}. Use fewer, or lower `first`.")
    bends = np.array([choose_bend(*each, 1) for each in zip(sample.averages.T, sample.columns, strict=True)])
    rows = []
    for origin in np.unique(usable[np.linspace(0, len(usable) - 1, config.dates).round().astype(int)]):
        known = sample.part(slice(origin + 1)).table(averaged=False)
        chosen = tl.choose_model(known, step=step, steps=steps)
        outcomes = later_values(sample, origin, steps, chosen._averages)
        pretrained = {
            name: tl.Chronos.fit(known, step=step, pretrained=name, average=chosen._averages) for name in config.chronos
        }
        rows += [
            {"date": sample.index[origin], "forecaster": name, "model": process.summary["fit"]["model"]}
            | judged(process, outcomes, bends, config.paths)
            for name, process in ({CHOSEN: chosen} | pretrained).items()
        ]
    return rows


def with_relative_scores(found: pd.DataFrame) -> pd.DataFrame:
    """Scores in units of the chosen model's mean. Each variable counts alike, and a constant one not at all."""
    each = np.stack(found["score"].tolist())
    units = each[found["forecaster"] == CHOSEN].mean(0)
    return found.assign(score=(each[:, units > 0] / units[units > 0]).mean(1))


def comparison(dates: pd.DataFrame) -> list[dict[str, Any]]:
    """A score under 1 beats the chosen model. Its error takes the dates as independent, which near ones are not."""
    rows = []
    for (history, forecaster), own in dates.groupby(["history", "forecaster"], sort=False):
        chosen = dates[(dates["history"] == history) & (dates["forecaster"] == CHOSEN)]
        gaps = pd.Series(own["score"].to_numpy() - chosen["score"].to_numpy())
        rows.append(
            {"history": history, "forecaster": forecaster, "held": np.average(own["held"], weights=own["outcomes"])}
            | {"score": own["score"].mean(), "standard_error": gaps.sem()}
        )
    return rows


def experiment(config: Any, output: harness.Output) -> None:
    if not isinstance(config.chronos, list):
        raise tl.InputError('chronos is a list of names or folders, as in "chronos=[amazon/chronos-bolt-tiny]".')
    rows, details = [], []
    for name, case in config.histories.items():
        say(f"Backtesting {name}")
        reading = {key: value for key, value in case.items() if key not in ("step", "steps")}
        history = tl.read_history(**reading) if "path" in reading else bundled_history(**reading)
        every = with_relative_scores(pd.DataFrame(trials(history, case["step"], case["steps"], config)))
        found = every[every["forecaster"] == CHOSEN]
        chosen = ", ".join(f"{model} {count}" for model, count in Counter(found["model"]).most_common())
        span = f"{found['date'].iloc[0]:%Y-%m} to {found['date'].iloc[-1]:%Y-%m}"
        rows.append(
            {"history": name, "step": case["step"], "steps": case["steps"], "dates": span, "chosen": chosen}
            | {"held": np.average(found["held"], weights=found["outcomes"])}
        )
        details.append(every.assign(history=name))
    dates = pd.concat(details, ignore_index=True)
    output.table("dates", dates if config.chronos else dates.drop(columns=["forecaster", "score"]), show=False)
    output.table("backtest", rows, {"held": ".1%"})
    if config.chronos:
        output.table("comparison", comparison(dates), {"held": ".1%", "score": ".3f", "standard_error": ".3f"})


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "backtest"))
