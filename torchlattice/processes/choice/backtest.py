"""Forecasts from rolling origins: what a model would have said at past dates, knowing only what was known then.

A model is fitted to the rows up to a fold's first origin. Its `_replay` then follows the history to each origin of the
fold with those parameters, and simulates from all of them at once, so a fold costs one fit and one simulation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.processes.fitting.history_sample import HistorySample
from torchlattice.processes.models.fitted import FittedModel
from torchlattice.processes.noise import StratifiedNoise
from torchlattice.tensors.inputs import random_source

PATHS = 64  # from each origin. They are stratified, and an origin's outcome is far noisier than they are
LEVELS = (np.arange(20) + 0.5) / 20  # the mean pinball loss at these is the ranked probability score
MOST_LEADS = 12  # stages that are scored, spread over the horizon
FOLDS = 2
LEAST_LEARNT = 0.4  # the share of the history that comes before the first origin
LEAST_STEPS_LEARNT = 30
TESTED_HORIZONS, TESTED_YEARS = 30, 1  # origins reach back the longer of these, if the history allows
MOST_ORIGINS = 48
ORIGINS_A_HORIZON = 3  # more than this many would repeat each other
LEAST_HORIZONS = 3  # that the origins must span; the horizon is shortened to allow that
_STREAM = 6  # tells this random stream from the others of the same seed


class BacktestPlan(NamedTuple):
    origins: np.ndarray  # rows that end a stage
    leads: np.ndarray  # the stages ahead that are scored


def plan_for(sample: HistorySample, steps: int) -> BacktestPlan | None:
    """The origins for a lattice of `steps`, or None if the history is too short."""
    stages = sample.stages
    ends = np.flatnonzero(np.diff(stages))  # the last stage may be unfinished, so it is neither origin nor outcome
    learnt = max(round(LEAST_LEARNT * len(ends)), LEAST_STEPS_LEARNT)
    horizon = min(steps, (len(ends) - learnt) // (LEAST_HORIZONS + 1))
    if horizon < min(steps, LEAST_HORIZONS):
        return None
    reach = max(TESTED_HORIZONS * horizon, round(TESTED_YEARS / sample.schedule.dt))
    usable = ends[learnt - 1 : -horizon][-reach:]
    count = min(MOST_ORIGINS, len(usable), ORIGINS_A_HORIZON * len(usable) // horizon + 1)
    origins = usable[np.linspace(0, len(usable) - 1, count).round().astype(int)]
    leads = np.unique(np.linspace(0, horizon, min(horizon, MOST_LEADS) + 1).round().astype(int))[1:]
    return BacktestPlan(origins, leads)


def outcomes(sample: HistorySample, plan: BacktestPlan) -> np.ndarray:
    """The averages over the stages that followed, (origins, leads, d), with NaN for a gap."""
    stages = sample.stages[plan.origins, None] + plan.leads
    unknown = np.full((plan.leads[-1], len(sample.columns)), np.nan)
    return np.r_[sample.averages, unknown][stages - sample.stages[0]]


@torch.inference_mode()
def simulate(
    model: FittedModel, sample: HistorySample, origins: np.ndarray, leads: np.ndarray, paths: int = PATHS
) -> np.ndarray:
    """A fitted model's paths of the stages' averages, (origins, leads, paths, d)."""
    noise = StratifiedNoise(len(origins) * paths, paths, random_source(0, _STREAM))
    # A model of spot values gives a stage's last row. The rows before it lie between that and the stage before.
    share = 1.0 if model._averages else (1 + 1 / max(sample.schedule.rows, 1)) / 2
    before: Tensor = torch.from_numpy(sample.values[origins]).repeat_interleave(paths, 0)
    kept = []
    for lead, values in enumerate(model._replay(sample, origins, paths, int(leads[-1]), noise), 1):
        if lead in leads:
            kept.append(torch.lerp(before, values, share).view(len(origins), paths, -1))
        before = values
    return torch.stack(kept, 1).numpy()


def forecasts(
    fit: Callable[[HistorySample], FittedModel], sample: HistorySample, plan: BacktestPlan, folds: int
) -> np.ndarray:
    """Quantiles at LEVELS, (origins, leads, levels, d)."""
    parts = np.array_split(plan.origins, folds)
    paths = [simulate(fit(sample.part(slice(fold[0] + 1))), sample, fold, plan.leads) for fold in parts]
    return np.moveaxis(np.quantile(np.concatenate(paths), LEVELS, axis=2, method="hazen"), 0, 2)


def scores(quantiles: np.ndarray, outcomes: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """The ranked probability score (origins, d), over the leads. Lower is better.

    It is taken on the scale asinh(value / bend), so that a year of high prices does not outweigh all others. A rising
    map keeps the score proper: no model can gain by stating other quantiles than it believes in.
    """
    misses = np.arcsinh(outcomes / bends)[:, :, None] - np.arcsinh(quantiles / bends)
    losses = 2 * np.maximum(LEVELS[:, None] * misses, (LEVELS[:, None] - 1) * misses).mean(2)
    return np.where(np.isfinite(outcomes), losses, 0.0).mean(1)


def coverage_of(low: np.ndarray, high: np.ndarray, outcomes: np.ndarray) -> float:
    return float(((low <= outcomes) & (outcomes <= high)).sum() / max(np.isfinite(outcomes).sum(), 1))
