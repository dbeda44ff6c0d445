"""The process protocol, and the one place that calls a user's process and checks what it returns."""

import inspect
import math
import threading
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError, LatticeError
from torchlattice.processes.noise import Noise, SobolNoise
from torchlattice.tensors.inputs import as_bound, as_tensor, require_finite, resolve_device
from torchlattice.tensors.nested import each_tensor

Hidden = Tensor | tuple[Any, ...] | None
OWN_MEAN = "mean"
BATCH = 16384  # rows per call of `step`
_TORCH_RANDOM = threading.RLock()


class Process(Protocol):
    """What a model must offer to `build`: today's values of d variables, and a way to take one random step.

    Any object with the methods `initial` and `step` is a process, as every model of this package is. Subclassing this
    class is optional, and helps editors and type checkers. A wrong shape, a NaN or an exception in one of the methods
    becomes an `InputError` that names the stage.

    A process may also have any of these members:

    - `forwards(values, t)` takes values of shape (K, d) at stage `t`, and returns each row's forward prices for stage
      `t + 1`, shape (K, d). Each node's expected successor is then exactly its forward, whatever the drift of `step`.
      Without it the lattice keeps the process's own means, and is mean-preserving rather than arbitrage-free. `values`
      is float64 if the method accepts that.
    - `stage_means(t)` returns today's forward curve at stage `t`, shape (d,), with NaN for a variable that has none.
      All forwards into that stage are moved alike, so that the lattice's mean there is exactly this. The process's own
      mean should already be near it.
    - `names` has a name for each variable. The default is "x0", "x1" and so on.
    - `lower` and `upper` are bounds on the nodes. Each is one number, or one for each variable with None for a variable
      that has no bound. Give prices a `lower` of 0.
    - `rules` has a label for each variable's forward rule. A variable that is labelled "mean" keeps the process's own
      mean, whatever `forwards` returns for it.

    Example:
        >>> import torch
        >>> import torchlattice as tl
        >>> class Walk(tl.Process):
        ...     def initial(self):
        ...         return torch.tensor([10.0]), None
        ...     def step(self, values, hidden, t, noise):
        ...         return values + noise.normal(1), None
        ...     def forwards(self, values, t):
        ...         return values
        >>> lattice = tl.build(Walk(), steps=2, nodes=5)
        >>> round((lattice.probabilities[2] @ lattice.nodes[2]).item(), 6)
        10.0
    """

    if not TYPE_CHECKING:  # or they would ask this constructor of every process

        def __init__(self) -> None:
            super().__init__()  # a protocol would end the chain, and leave out an `nn.Module` that is listed after it

    @abstractmethod
    def initial(self) -> tuple[Any, Any]:
        """Return today's values, and today's hidden state.

        The hidden state is whatever else a step depends on, such as a GARCH variance. The lattice does not branch on
        it, so anything that decisions depend on should be a variable instead.

        Returns:
            The pair `(values, hidden)`. `values` has shape (d,). `hidden` is None, a tensor or a tuple of tensors, for
            one row and with no batch axis.
        """

    @abstractmethod
    def step(self, values: Tensor, hidden: Any, t: int, noise: Noise, /) -> tuple[Any, Any]:
        """Take one random step from stage `t` to stage `t + 1`, for each of N rows.

        The rows are independent, and come at most 16,384 at a time, so a step must not use statistics of the batch. The
        lattice is differentiable in whatever the results depend on.

        Args:
            values: The variables at stage `t`, shape (N, d). They have the dtype of the module's parameters if the
                process is a `torch.nn.Module`, or else that of its initial values.
            hidden: The hidden state, laid out as `initial` gave it, with the N rows on a new first axis of each tensor.
            t: The number of the stage that the step leaves, from 0.
            noise: The `Noise` to draw from. Draws from torch itself also repeat with the seed, but are noisier.

        Returns:
            The pair `(values, hidden)` at stage `t + 1`. `values` has shape (N, d), and each tensor of `hidden` has the
            N rows on its first axis.
        """


def _as_hidden(hidden: Any) -> Hidden:
    """A process's hidden state, with tuples in place of any lists."""
    if isinstance(hidden, tuple | list):
        return getattr(type(hidden), "_make", tuple)(map(_as_hidden, hidden))
    if hidden is None or isinstance(hidden, Tensor):
        return hidden
    raise InputError(f"hidden must be None, a tensor or a tuple of tensors; got {type(hidden).__name__}.")


def variable_names(names: Any, dim: int) -> list[str]:
    if names is None:
        return [f"x{variable}" for variable in range(dim)]
    labels = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(labels) != dim or len(set(labels)) != dim:
        raise InputError(f"names must be {dim} different names, one per variable; got {labels}.")
    return labels


def move_mean(values: Tensor, mean: Tensor, target: Tensor, lower: Tensor | None) -> Tensor:
    """Move values from `mean` to `target`: by a factor above a lower bound, as prices move, else by a shift."""
    if lower is None:
        return target + (values - mean)
    bounded = lower > -torch.inf
    floor = torch.where(bounded, lower, 0.0)
    scaled = bounded & (torch.minimum(mean, target) > floor)
    factor = torch.where(scaled, (target - floor) / torch.where(scaled, mean - floor, 1.0), 1.0)
    return target + factor * (values - mean)


def call_forwards(rule: Any, values: Tensor, t: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """Call a user's forward rule, in float64 if it can, since the lattice is exact for what it returns."""
    with _blaming(f"forwards() at stage {t}"):
        try:
            forwards = rule(values.clone(), t)
        except RuntimeError:
            forwards = rule(values.to(dtype, copy=True), t)
    forwards = as_tensor(forwards, f"The result of forwards() at stage {t}", values.device)
    if forwards.shape != values.shape:
        raise InputError(
            f"forwards() at stage {t} returned shape {tuple(forwards.shape)}; expected {tuple(values.shape)}, "
            "a row for each row of values."
        )
    return forwards


@contextmanager
def _blaming(call: str) -> Iterator[None]:
    try:
        yield
    except LatticeError:
        raise
    except Exception as error:
        raise InputError(f"The process's {call} raised {type(error).__name__}: {error}") from error


def _is_built_in(process: Any) -> bool:
    return type(process).__module__.startswith("torchlattice.")


@contextmanager
def _private_torch_random(process: Any, random: np.random.Generator, device: torch.device) -> Iterator[None]:
    """A process that draws from torch itself (dropout, say) still repeats, and leaves the global state as it was.

    That state is shared by all threads, so such steps take turns. The package's own models never draw from it.
    """
    seed = int(random.integers(2**63))
    if _is_built_in(process):
        yield
        return
    with _TORCH_RANDOM, torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield


class CheckedProcess:
    """A user's process behind checks. Values come out as float64, whatever precision it works in."""

    def __init__(self, process: Any, device: str | torch.device | None, random: np.random.Generator) -> None:
        if isinstance(process, type):
            raise InputError(
                f"A process is an object, and {process.__name__} is a class. Make one, as in {process.__name__}(...)."
            )
        if not all(callable(getattr(process, m, None)) for m in ("initial", "step")):
            raise InputError(
                f"A process is an object with initial() and step(values, hidden, t, noise); got {process!r:.60}. "
                "For an array of paths, use from_paths."
            )
        self._process = process
        chosen = None if device is None else resolve_device(device)
        with _blaming("initial()"), _private_torch_random(process, random, chosen or torch.device("cpu")):
            first = process.initial()
        values, hidden = _pair(first, "initial() (stage 0)")
        self.start = as_tensor(values, "The values from initial()", chosen)
        if self.start.ndim != 1 or len(self.start) == 0:
            raise InputError(f"initial() gave values of shape {tuple(self.start.shape)} for stage 0; expected (d,).")
        dim, self.device = len(self.start), self.start.device
        self.names = variable_names(getattr(process, "names", None), dim)
        require_finite(self.start, "The values from initial() for stage 0", ("variable",), self.names)
        self.hidden = each_tensor(lambda part: part.to(self.device)[None], _as_hidden(hidden))

        module = isinstance(process, torch.nn.Module)
        own = [*process.parameters(), *process.buffers(), values] if module else [values]
        floats = [item.dtype for item in own if isinstance(item, Tensor) and item.is_floating_point()]
        self._dtype = floats[0] if floats else torch.float64
        if module and any(parameter.device != self.device for parameter in process.parameters()):
            raise InputError(f"The process's parameters are not on {self.device}. Call process.to(device) first.")

        self.lower = as_bound(getattr(process, "lower", None), "lower", dim, -math.inf, self.device)
        self.upper = as_bound(getattr(process, "upper", None), "upper", dim, math.inf, self.device)
        # A user's subclass is stepped as it is, since it may change its own attributes on the way.
        if _is_built_in(process) and hasattr(process, "_for_one_run"):
            self._process = process = process._for_one_run(self.device)
        self._rule = getattr(process, "forwards", None)
        if self._rule is None:
            _warn_of_a_misspelt_rule(process)
        self._curve = curve if callable(curve := getattr(process, "stage_means", None)) else None
        has_market = self._rule is not None or self._curve is not None
        rules = (getattr(process, "rules", None) or ["custom"] * dim) if has_market else [OWN_MEAN] * dim
        self.rules = [str(rule) for rule in rules]
        if len(self.rules) != dim:
            raise InputError(f"The process has {dim} variables but {len(self.rules)} rules. Give one per variable.")
        self.ruled = [self._rule is not None and rule != OWN_MEAN for rule in self.rules]  # by `forwards`
        market = getattr(process, "_market", None)  # a `RateMarket`, which only the package's models have
        self.market: Any = market if getattr(market, "has_rates", False) else None

    def snapshot(self) -> "CheckedProcess":
        """The same process, on a shallow copy of the user's object where that can be made."""
        other = copy(self)
        with suppress(Exception):
            other._process = frozen = copy(self._process)
            other._rule, other._curve = self._rule and frozen.forwards, self._curve and frozen.stage_means
        return other

    def forwards(self, values: Tensor, t: int, own_mean: Tensor) -> Tensor:
        """The market forwards from stage `t`, and `own_mean` for the variables that have none."""
        if not any(self.ruled):
            return own_mean
        ruled = torch.tensor(self.ruled, device=self.device)
        forwards = torch.where(ruled, call_forwards(self._rule, values, t, self._dtype), own_mean)
        require_finite(forwards, f"The result of forwards() at stage {t}", ("parent", "variable"), self.names)
        return forwards

    def on_curve(self, forwards: Tensor, t: int, probabilities: Tensor) -> Tensor:
        """Move the forwards from the nodes of stage `t`, so that their mean is today's forward curve."""
        if self._curve is None:
            return forwards
        call = f"stage_means() at stage {t + 1}"
        with _blaming(call):
            curve = as_tensor(self._curve(t + 1), f"The result of {call}", self.device)
        if curve.shape != self.start.shape or bool(curve.isinf().any()):
            raise InputError(f"{call} must give a number or NaN for each of {self.names}; got {curve.tolist()}.")
        mean = probabilities @ forwards
        moved = move_mean(forwards, mean, torch.where(curve.isnan(), mean, curve), self.lower)
        return torch.where(curve.isnan(), forwards, moved)

    def step(
        self, values: Tensor, hidden: Hidden, t: int, random: np.random.Generator, group: int | None = None
    ) -> tuple[Tensor, Hidden]:
        """Step every row from stage `t`, in bounded batches. Each run of `group` rows gets its own Sobol points."""
        parts = []
        with _private_torch_random(self._process, random, self.device):
            for rows in _batches(len(values), group or 1):
                count = rows.stop - rows.start
                if group is None:
                    noise = Noise(count, random, self.device, self._dtype)
                else:
                    noise = SobolNoise(count, min(group, count), random, self.device, self._dtype)
                state = each_tensor(lambda part, rows=rows: part[rows].clone(), hidden)
                parts.append(self._step_batch(values[rows], state, t, noise))
        stepped, states = zip(*parts, strict=True)
        return torch.cat(stepped), each_tensor(lambda *pieces: torch.cat(pieces), *states)

    def _step_batch(self, values: Tensor, hidden: Hidden, t: int, noise: Noise) -> tuple[Tensor, Hidden]:
        call = f"step() from stage {t} to stage {t + 1}"
        with _blaming(call):
            result = self._process.step(values.to(self._dtype, copy=True), hidden, t, noise)
        stepped, state = _pair(result, call)
        stepped = as_tensor(stepped, f"The values from {call}", self.device)
        if stepped.shape != values.shape:
            raise InputError(f"{call} returned values of shape {tuple(stepped.shape)}; expected {tuple(values.shape)}.")
        require_finite(stepped, f"The values from {call}", ("row", "variable"), self.names)

        def checked(part: Tensor) -> Tensor:
            if part.ndim == 0 or len(part) != len(values):
                raise InputError(f"got shape {tuple(part.shape)}; expected {len(values)} rows on the first axis.")
            require_finite(part, "each entry")
            return part

        try:
            if state is None and hidden is not None:
                raise InputError(f"got None; expected shapes {each_tensor(lambda part: tuple(part.shape), hidden)}.")
            return stepped, each_tensor(checked, _as_hidden(state))
        except InputError as error:
            raise InputError(f"{call} returned a faulty hidden state: {error}") from None


def _warn_of_a_misspelt_rule(process: Any) -> None:
    """`forward` is a habit in PyTorch. It may be a network's own, so only one that looks like a rule is suspect."""
    method = getattr(process, "forward", None)
    if inspect.ismethod(method) and list(inspect.signature(method).parameters) == ["values", "t"]:
        warnings.warn(
            "The process has forward(values, t) but no forwards(values, t), so the lattice keeps the process's own "
            "means. If that method gives the forward prices, rename it to forwards.",
            stacklevel=4,
        )


def _pair(result: Any, call: str) -> tuple[Any, Any]:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InputError(f"{call} must return the pair (values, hidden); hidden may be None.")
    return result[0], result[1]


def _batches(rows: int, group: int) -> Sequence[slice]:
    """Runs of at most BATCH rows that hold whole groups, or a part of one."""
    span = max(BATCH // group, 1) * group
    return [
        slice(first, min(first + BATCH, start + span, rows))
        for start in range(0, rows, span)
        for first in range(start, min(start + span, rows), BATCH)
    ]
