"""The part of a job that runs a gas store on its lattice: the policy, what it earns, and its schedule."""

import hashlib
import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlattice.cli.console import say
from torchlattice.cli.settings import Settings, option
from torchlattice.decisions.failures import InfeasibleStageError
from torchlattice.decisions.gas_store import DAYS_A_YEAR, GasStore, days_between
from torchlattice.decisions.optimize import load_policy, optimize, positive_number
from torchlattice.decisions.policy.policy import Policy
from torchlattice.decisions.training.history import ProgressTable
from torchlattice.decisions.trial import Trial
from torchlattice.errors import InfeasibleError, InputError
from torchlattice.lattice.lattice import Lattice
from torchlattice.processes.market.schedule import parse_period
from torchlattice.report.policy_plots import section

_SCHEDULE_PATHS = 2000
_QUANTILES = {"p05": 0.05, "p50": 0.5, "p95": 0.95}


@dataclass(frozen=True)
class StoreResult:
    lattice: Lattice
    policy: Policy
    trial: Trial | None = None
    tried_on: str = ""

    def figures(self) -> dict[str, str]:
        policy, trial = self.policy, self.trial
        today = policy.decide(0, self.lattice.nodes[0][0])
        figures = {
            "Inject now": _amount(today["injected"]),
            "Withdraw now": _amount(today["withdrawn"]),
            "Promised by the lattice": _amount(policy.value.item()),
        }
        if trial:
            figures[f"Earned on {trial.paths:,} {self.tried_on}"] = f"{_amount(trial.earned)} ± {_amount(trial.error)}"
        gap = policy.history["gap"].dropna().iloc[-1]
        return figures | {"Solver": f"{policy.status.replace('_', ' ')}, with a gap of {gap:.2%}"}

    def summary(self) -> str:
        figures = self.figures()
        width = max(map(len, figures))
        return "\n  ".join(["\nThe store", *(f"{title:{width}}  {text}" for title, text in figures.items())])

    def for_sweep(self) -> dict[str, float]:
        return {"promised": self.trial.promised, "earned": self.trial.earned} if self.trial else {}

    def for_report(self) -> dict[str, Any]:
        return section(self.policy, self.figures(), ["level", "injected", "withdrawn"])

    def schedule(self) -> pd.DataFrame:
        """For each step, the mean and the range of the decisions over the lattice's paths."""
        table = self.policy.simulate(self.lattice.simulate(_SCHEDULE_PATHS)).drop(columns="path")
        by_stage = table.rename(columns={"objective": "cash"}).groupby("stage")
        parts = {"mean": by_stage.mean()} | {name: by_stage.quantile(level) for name, level in _QUANTILES.items()}
        schedule = pd.DataFrame({f"{key}_{name}": part[key] for key in parts["mean"] for name, part in parts.items()})
        if self.lattice.dates:
            schedule.insert(0, "date", self.lattice.dates)
        return schedule.iloc[:-1]


def require_sound(settings: Settings) -> None:
    """Refuse what can be seen to be wrong before the build takes its time."""
    terms = settings["store"]
    GasStore.of(terms)
    positive_number(terms["tolerance"], "store.tolerance", below=1)
    for key in ("seconds", "days"):
        if terms[key] is not None:
            positive_number(terms[key], f"store.{key}")
    if (terms["days"] is None) != (settings["paths"]["file"] is None):
        raise InputError("store.days is the length of a step in paths.file. Give it with that key, and only then.")


def solve(lattice: Lattice, settings: Settings, truth: Any, checkpoints: Path) -> StoreResult:
    """`truth` is the process, or else the paths that the lattice was made from."""
    terms = settings["store"]
    store, days = GasStore.of(terms), _days(lattice, settings)
    # Named by the problem, so that changed terms or data start afresh.
    digest = hashlib.sha256(json.dumps([terms | {"tolerance": 0, "seconds": 0}, lattice.dates, list(days)]).encode())
    for array in (*lattice.nodes, *lattice.probabilities):
        digest.update(array.numpy(force=True).tobytes())
    say("Solving the store")
    stage, checkpoint = store.stage(lattice, days), checkpoints / f"policy-{digest.hexdigest()[:32]}.safetensors"
    options = {"tolerance": terms["tolerance"], "seconds": terms["seconds"], "seed": settings["seed"]}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "optimize ")  # the summary gives the status
            policy = optimize(
                lattice,
                stage,
                discount=store.discount(days),
                checkpoint=checkpoint,
                progress=ProgressTable(say=say),
                **options,
            )
    except InfeasibleStageError:
        raise InfeasibleError(
            "The store cannot meet store.final and store.least in time. Lower those levels, or raise "
            "store.initial or store.injection."
        ) from None
    if policy.status == "interrupted":
        raise KeyboardInterrupt
    tried_on = "fresh paths" if settings["paths"]["file"] is None else "paths that made the lattice"
    return StoreResult(lattice, policy, policy.evaluate(truth, seed=settings["seed"]), tried_on)


def reopen(lattice: Lattice, path: Path) -> StoreResult:
    """The decisions of an earlier job, from its lattice's config and its policy file."""
    terms = option("store", "gas") | lattice.config["store"]
    settings = {"step": None} | lattice.config | {"store": terms}
    stage = GasStore.of(terms).stage(lattice, _days(lattice, settings))
    return StoreResult(lattice, load_policy(path, lattice, stage))


def _days(lattice: Lattice, settings: Settings) -> np.ndarray:
    if lattice.dates:
        return days_between(lattice.dates)
    days = settings["store"]["days"] or DAYS_A_YEAR * parse_period(settings["step"] or "month", "step").years
    return np.full(lattice.steps, float(days))


def _amount(value: float) -> str:
    return f"{value:z,.0f}" if abs(value) >= 1000 else f"{value:z.4g}"
