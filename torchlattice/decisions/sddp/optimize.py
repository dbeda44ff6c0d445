"""The front door: `optimize` finds a policy, and `load_policy` opens a saved one."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from time import monotonic
from typing import Any

from torchlattice.decisions.sddp import policy_file
from torchlattice.decisions.sddp.history import Row, display
from torchlattice.decisions.sddp.model import Model, node_factors, require_sound
from torchlattice.decisions.sddp.modelling.compiling import StageFunction
from torchlattice.decisions.sddp.policy import Policy
from torchlattice.decisions.sddp.risk import CVaR, per_step
from torchlattice.decisions.sddp.training import Settings, train
from torchlattice.errors import InputError, LatticeError
from torchlattice.inputs import whole_number
from torchlattice.lattice.lattice import Lattice
from torchlattice.transforms import is_transformed

DEFAULT_TOLERANCE = 0.01
POLICY_FILE = "policy.safetensors"


def optimize(
    lattice: Lattice,
    stage: StageFunction,
    *,
    discount: Any = 1.0,
    risk: CVaR | Sequence[CVaR | None] | None = None,
    bound: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    iterations: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[Row], object] | None = None,
) -> Policy:
    """Solve a multistage linear problem on a lattice by SDDP, and return its value and policy.

    Args:
        stage: called once for each stage 0 to `steps`, and returns its CVXPY problem. Its argument has `t`, `last`,
            `state(name, initial, lower, upper)`, whose result has `before` and `after`, and `value(name or function)`.
        discount: the factor for one step: a number, one for each step, or a function (values, t).
        risk: a `CVaR`, or one for each step. None is the expectation.
        bound: a value that no node's future can beat. It is needed only where none can be derived.
        tolerance: the run converges when the policy's simulated value is within this share of the bound.
        iterations, seconds: limits. Iterations count those of a checkpoint too, and seconds this call alone.
        checkpoint: a file, or an existing folder, to save the cuts in as they come and to resume from.
        progress: whether to print a table, or a function to call with each row of the history.
    """
    if is_transformed():
        raise LatticeError("optimize cannot run under a torch.func transform. Call policy.value.backward() instead.")
    began = monotonic()
    require_sound(lattice)
    settings = Settings(
        bound=None if bound is None else _finite(bound, "bound"),
        tolerance=positive_number(tolerance, "tolerance", below=1),
        iterations=None if iterations is None else whole_number(iterations, "iterations"),
        seconds=None if seconds is None else positive_number(seconds, "seconds"),
        seed=whole_number(seed, "seed", 0),
        checkpoint=None if checkpoint is None else _file(checkpoint, "checkpoint"),
        progress=display(progress),
    )
    model = Model(lattice, stage, node_factors(lattice, discount), per_step(risk, lattice.steps))
    return Policy(model, train(model, settings, began), discount)


def load_policy(
    path: str | os.PathLike[str], lattice: Lattice, stage: StageFunction, *, discount: Any = None
) -> Policy:
    """Open a policy or a checkpoint, for the lattice and stage function that made it. Nothing in the file is run.

    The file holds the risk, and the discount factor of each node. Give `discount` again only if it is a function or
    needs a gradient.
    """
    require_sound(lattice)
    saved = policy_file.read(_file(path, "path"))
    factors, risks = saved.terms(lattice)
    model = Model(lattice, stage, factors if discount is None else node_factors(lattice, discount), risks)
    return Policy(model, policy_file.restore(model, saved), discount)


def positive_number(value: Any, name: str, below: float = math.inf) -> float:
    if not 0 < _finite(value, name) < below:
        raise InputError(f"{name} must be above 0{f' and below {below:g}' * (below < math.inf)}; got {value!r}.")
    return float(value)


def _finite(value: Any, name: str) -> float:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number; got {value!r:.60}.")
    return float(value)


def _file(path: Any, name: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file; got {path!r:.60}.")
    return Path(path) / POLICY_FILE if Path(path).is_dir() else Path(path)
