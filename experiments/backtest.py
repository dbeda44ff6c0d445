"""Does the 90% band of the model that `choose_model` picks hold 90% of what came later?

At each date the model is chosen and fitted afresh from the rows up to that date, as a user would have done then. So no
outcome that is counted here took part in the choice.
"""

import sys
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

import torchlattice as tl
from experiments import harness
from torchlattice.cli.console import say
from torchlattice.history.bundled import bundled_history
from torchlattice.processes.choice.backtest import coverage_of
from torchlattice.processes.fitting.history_sample import HistorySample, checked_sample
from torchlattice.processes.fresh import fresh_paths


def later_values(sample: HistorySample, origin: int, steps: int, averaged: bool) -> np.ndarray:
    """What a stage stands for, (steps, d): its average, or its last row. NaN where the history has a gap."""
    stages = sample.stages[origin] + np.arange(1, steps + 1)
    averages = sample.averages[stages - sample.stages[0]]
    lasts = sample.values[np.searchsorted(sample.stages, stages, "right") - 1]
    return averages if averaged else np.where(np.isnan(averages), np.nan, lasts)


def trials(history: pd.DataFrame, step: str, steps: int, config: Any) -> list[dict[str, Any]]:
    sample = checked_sample(history, None, step)
    ends = np.flatnonzero(np.diff(sample.stages))
    usable = ends[round(config.first * len(ends)) : -steps]
    if len(usable) < 2:
        raise tl.InputError(f"The history is too short for {steps} steps of {step}. Use fewer, or lower `first`.")
    rows = []
    for origin in np.unique(usable[np.linspace(0, len(usable) - 1, config.dates).round().astype(int)]):
        process = tl.choose_model(sample.part(slice(origin + 1)).table(averaged=False), step=step, steps=steps)
        paths = fresh_paths(process, steps, config.paths, seed=0)[:, 1:].numpy()
        outcomes = later_values(sample, origin, steps, process._AVERAGES)
        low, high = np.quantile(paths, [0.05, 0.95], axis=0)
        rows.append(
            {"date": sample.index[origin], "model": process.summary["fit"]["model"]}
            | {"held": coverage_of(low, high, outcomes), "outcomes": int(np.isfinite(outcomes).sum())}
        )
    return rows


def experiment(config: Any, output: harness.Output) -> None:
    rows, details = [], []
    for name, case in config.histories.items():
        say(f"Backtesting {name}")
        reading = {key: value for key, value in case.items() if key not in ("step", "steps")}
        history = tl.read_history(**reading) if "path" in reading else bundled_history(**reading)
        found = pd.DataFrame(trials(history, case["step"], case["steps"], config))
        chosen = ", ".join(f"{model} {count}" for model, count in Counter(found["model"]).most_common())
        span = f"{found['date'].iloc[0]:%Y-%m} to {found['date'].iloc[-1]:%Y-%m}"
        rows.append(
            {"history": name, "step": case["step"], "steps": case["steps"], "dates": span, "chosen": chosen}
            | {"held": np.average(found["held"], weights=found["outcomes"])}
        )
        details.append(found.assign(history=name))
    output.table("dates", pd.concat(details, ignore_index=True), show=False)
    output.table("backtest", rows, {"held": ".1%"})


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "backtest"))
