"""The front door: `optimize` finds a policy, and `load_policy` opens a saved one."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from time import monotonic
from typing import Any

from torchlattice.decisions.graph import PolicyGraph
from torchlattice.decisions.modelling.compiling import StageFunction
from torchlattice.decisions.policy.file import PolicyCheckpoint, SavedPolicy
from torchlattice.decisions.policy.policy import Policy
from torchlattice.decisions.risk import RiskMeasure, per_step
from torchlattice.decisions.solvers.choice import solver_name
from torchlattice.decisions.terms import node_factors, require_lattice
from torchlattice.decisions.training.history import Row, display
from torchlattice.decisions.training.loop import Training, TrainingSettings
from torchlattice.errors import InputError, LatticeError
from torchlattice.lattice.lattice import Lattice
from torchlattice.runtime.torch_internals import is_transformed
from torchlattice.tensors.inputs import whole_number

DEFAULT_TOLERANCE = 0.01
POLICY_FILE = "policy.safetensors"


def optimize(
    lattice: Lattice,
    stage: StageFunction,
    *,
    discount: Any = 1.0,
    risk: RiskMeasure | Sequence[RiskMeasure | None] | None = None,
    bound: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    iterations: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[Row], object] | None = None,
    solver: str | None = None,
) -> Policy:
    """Find the best way to act, stage by stage, while a lattice's variables unfold.

    It suits a store, a reservoir, a portfolio or a hedge: any problem in which a decision changes a level, called a
    state, that later decisions depend on. You write one stage as a linear problem in CVXPY, and the policy optimises
    the expected sum of all stages' discounted objectives. The method is stochastic dual dynamic programming (SDDP),
    which learns the worth of the states as planes, called cuts. These give a bound that no policy can beat on the
    lattice, and the run converges when the policy's simulated value is close to it. It runs on the CPU, on as many
    threads as torch uses.

    The stage function is handed an object `s`, which is a `Stage` with these members:

    - `s.t` is the stage's number, and `s.last` tells whether it is the final one.
    - `s.state(name, initial, lower, upper)` declares a state. The result has two CVXPY variables: `before`, as the
      stage finds it, and `after`, as the stage leaves it. Every stage declares the same states, and should tie `after`
      to `before` by a constraint.
    - `s.value(name)` is one of the lattice's variables, as a CVXPY parameter. `s.value(function)` is any torch function
      `(values, t)` of them. A stage sees its own values before it decides.

    Args:
        lattice: The lattice of the random variables.
        stage: A function that takes `s` and returns that stage's `cvxpy.Problem`. It is called once for each stage from
            0 to `lattice.steps`. All stages minimise, or all maximise. They may use piecewise-linear functions that
            keep them convex, such as `cp.abs` and `cp.maximum`, but no integer variables. A variable that has a `name`
            appears in the policy's results.
        discount: The discount factor for one step, such as `math.exp(-rate * dt)`, and not a rate. Give a number; one
            for each step, shape (steps,); or a function `(values, t)` that returns each node's factor from stage `t` to
            the next, shape (n,), as `lattice.discount` does. The default of 1 discounts nothing.
        risk: A `CVaR` or another `RiskMeasure` for every step, or a list with one of these or None for each step. None
            means the mean, which gives the policy that is best on average.
        bound: A value that no node's future can beat, in the objective's units. It is a floor when minimising, and a
            ceiling when maximising. With None a first bound is derived, so give this only when an error asks for it.
        tolerance: The gap to reach between the simulated value and the bound, as a share of the bound, above 0 and
            below 1. The default is 1%. If most of the value is fixed, ask for less.
        iterations: The most iterations to run, counting those of a checkpoint. None means 500, or no limit if `seconds`
            is given.
        seconds: The most time for this call, in seconds on the clock. The iteration that passes it is finished, and its
            policy simulated. None means no limit.
        seed: The seed of the simulated paths. The same seed gives the same policy, on any number of threads.
        checkpoint: A file that receives the cuts about once a second, or an existing folder for a file
            `policy.safetensors`. If the file exists, the run resumes from it. None saves nothing.
        progress: True prints a table of the bound, the simulated value and the gap, and False prints nothing. A
            function is called after each iteration with its row of `policy.history`, as a named tuple. None prints the
            table on a terminal or in a notebook, after two seconds.
        solver: What solves the stages' linear programs: "simplex", a compiled method for small ones, or "highs". None
            chooses for each stage by its size. Both reach the same optimum, but may break a tie differently.

    Returns:
        A `Policy`. Its `value` is the bound, and its `status` says whether the run converged. Its `decide`, `simulate`
        and `evaluate` act on any values. A run that meets a limit, or Ctrl-C, returns the policy so far.

    Raises:
        InfeasibleError: If no policy keeps the constraints on every path of the lattice. Where one linear program
            failed, this error and the next two have a method `write_lp(path)`, which writes it to a `.lp` or `.mps`
            file.
        InputError: If a stage is unbounded, not linear or too large; if the stages differ in their states, or some
            minimise and some maximise; if the checkpoint is of another problem; if a risk measure of your own
            fails or is not convex; or if an argument is not valid.
        ConvergenceError: If a stage's linear program cannot be solved, for numerical reasons.
        LatticeError: If it is called under a `torch.func` transform.

    Warns:
        UserWarning: If the run is interrupted, or stops unconverged at the default 500 iterations or at 4 GB of cuts;
            or if the last stage tightens the bounds of a state whose `after` it never mentions, so that they bind
            nothing.

    Example:
        >>> import cvxpy as cp
        >>> import torchlattice as tl
        >>> gas = tl.MeanReverting(30.0, 0.2, 4.0, dt=1 / 12, curve=[25, 35, 40], positive=True, names=["gas"])
        >>> lattice = tl.build(gas, steps=3, nodes=5)
        >>> def month(s):
        ...     level = s.state("level", initial=20, lower=0, upper=100)
        ...     sold = cp.Variable(bounds=[-30, 50], name="sold")  # negative when buying
        ...     return cp.Problem(cp.Maximize(s.value("gas") * sold), [level.after == level.before - sold])
        >>> policy = tl.optimize(lattice, month)
        >>> policy.status
        'converged'
        >>> round(policy.decide(0, {"gas": 30.0})["sold"])  # buy today, at the greatest rate
        -30
    """
    if is_transformed():
        raise LatticeError("optimize cannot run under a torch.func transform. Call policy.value.backward() instead.")
    began = monotonic()
    require_lattice(lattice, "lattice")
    settings = TrainingSettings(
        bound=None if bound is None else _finite(bound, "bound"),
        tolerance=positive_number(tolerance, "tolerance", below=1),
        iterations=None if iterations is None else whole_number(iterations, "iterations"),
        seconds=None if seconds is None else positive_number(seconds, "seconds"),
        seed=whole_number(seed, "seed", 0),
        began=began,
    )
    path, show = None if checkpoint is None else _file(checkpoint, "checkpoint"), display(progress)
    graph = PolicyGraph(
        lattice, stage, node_factors(discount, lattice), per_step(risk, lattice.steps), solver_name(solver)
    )
    saved = PolicyCheckpoint(graph, path)
    run = saved.resume()

    def after_iteration() -> None:
        saved.save_if_due(run)
        show(run.history[-1])

    if run.status != "converged" or run.tolerance > settings.tolerance:
        Training(graph, run, settings).to_the_end(after_iteration)
        saved.save(run)
    return Policy(graph, run, discount)


def load_policy(
    path: str | os.PathLike[str],
    lattice: Lattice,
    stage: StageFunction,
    *,
    discount: Any = None,
    risk: RiskMeasure | Sequence[RiskMeasure | None] | None = None,
) -> Policy:
    """Open a policy that `Policy.save` wrote, or a checkpoint of `optimize`.

    The file holds the cuts, each step's `CVaR` and each node's discount factor. It holds no code, and nothing in it is
    run, so loading needs the lattice and the stage function that made it.

    Args:
        path: The file, or a folder that holds a file `policy.safetensors`.
        lattice: The lattice that the policy was found on.
        stage: The stage function that `optimize` was given. Reordering its constraints counts as a change.
        discount: The discount that `optimize` was given. None takes the factors in the file. Give it again only if it
            needs a gradient, or if it is a function, so that `evaluate` can discount at each path's own values.
        risk: The risk that `optimize` was given. None takes that in the file. Give it again only if it has a
            `RiskMeasure` of your own and you want derivatives; the value and the decisions need no more than the cuts.

    Returns:
        The `Policy`, with its `value`, `status` and `history`.

    Raises:
        InputError: If the file is missing, damaged or in a newer format; or if the lattice, a stage, the discount or
            the risk differs from the one that made it. The message says which.
    """
    require_lattice(lattice, "lattice")
    saved = SavedPolicy.read(_file(path, "path"))
    factors, risks, solver = saved.terms(lattice)
    factors = factors if discount is None else node_factors(discount, lattice)
    graph = PolicyGraph(lattice, stage, factors, risks if risk is None else per_step(risk, lattice.steps), solver)
    return Policy(graph, saved.restore(graph), discount)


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
