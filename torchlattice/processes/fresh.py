"""Fresh paths: paths of a process that no build has seen, on which a lattice or a policy is put to the test.

A lattice keeps the market's forwards and not the model's own drift, so each step of the paths is moved onto them too.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.protocol import CheckedProcess, move_mean
from torchlattice.tensors.inputs import random_source, require_few_values, whole_number
from torchlattice.tensors.nested import each_tensor

_FRESH_STREAM = 1  # tells this random stream from the others of the same seed
_ROWS_PER_FEATURE = 20  # with fewer, a fit would take the noise out of the step
_LEAST_DRAWN = 1000  # paths, however few are asked for, so that the fit can move them onto the forwards
_LEAST_GROWTH = 0.5  # of a bond over its forward; a linear fit may give less at a far outlier
_CONSTANT = 1e-12  # of its mean; a feature that varies by less is rounding
_DEPENDENT = 1e-10  # and so is a combination of features with this share of their variance


def process_for(process: Any, names: Sequence[str], device: torch.device) -> CheckedProcess:
    """The process behind its checks, if it has the variables of a lattice whose `names` these are."""
    checked = CheckedProcess(process, device, random_source(0))
    if len(checked.names) != len(names):
        raise InputError(
            f"The process has {len(checked.names)} variables and the lattice {len(names)}. "
            "Pass the process that the lattice was made for."
        )
    if checked.names != list(names) and set(checked.names) == set(names):
        raise InputError(
            f"The process has its variables in the order {checked.names}, and the lattice {list(names)}. "
            "Give them one order; import_lattice(path, forwards=process) does."
        )
    return checked


def fresh_paths(process: Any, steps: int, count: int, seed: int = 0) -> Tensor:
    """Draw paths of a process, on which to try a policy and see the spread of its outcomes.

    Unlike those of `lattice.simulate`, the paths do not keep to any nodes. Each step is moved onto the process's
    forwards, as a lattice is, so these are the kind of paths on which `evaluate` and `check` test one.

    Args:
        process: One of the models, or any object with the methods of `Process`.
        steps: The number of steps after stage 0.
        count: The number of paths.
        seed: A whole number from 0. The same seed and count give the same paths.

    Returns:
        The variables' values, shape (count, steps + 1, d), beginning with today's. They are float64, lie on the
        process's device, and carry no gradient.

    Raises:
        InputError: If an argument is not valid, the process misbehaves, or the paths would pass a billion values.

    Example:
        >>> import torchlattice as tl
        >>> process = tl.GeometricBrownian(spot=[100.0], volatility=[0.2], dt=1 / 12)
        >>> tl.fresh_paths(process, steps=6, count=1000).shape
        torch.Size([1000, 7, 1])
    """
    count, steps = whole_number(count, "count"), whole_number(steps, "steps")
    require_few_values((count, steps + 1, len(CheckedProcess(process, None, random_source(0)).names)))
    return paths_by_stage(process, steps, max(count, _LEAST_DRAWN), seed, None)[:count].contiguous()


def paths_by_stage(process: Any, steps: int, count: int, seed: int, device: str | torch.device | None) -> Tensor:
    """Fresh paths (count, steps + 1, d) whose stages each lie together in memory, as an audit reads them."""
    return torch.stack(list(fresh_stages(process, steps, count, seed, device))).transpose(0, 1)


@torch.no_grad()
def fresh_stages(
    process: Any, steps: int, count: int, seed: int, device: str | torch.device | None = None, batch: int = 0
) -> Iterator[Tensor]:
    """The paths' values (count, d) at stage 0, 1, ... in turn. Each `batch` of one seed has other paths.

    The model's own conditional mean has no closed form, so its gap to the forward is found by regression.
    """
    random = random_source(seed, _FRESH_STREAM, batch) if batch else random_source(seed, _FRESH_STREAM)
    checked = CheckedProcess(process, device, random)
    count, lower = whole_number(count, "count"), checked.lower
    values = checked.start.expand(count, -1)
    hidden = each_tensor(lambda part: part.expand(count, *part.shape[1:]), checked.hidden)
    # The features must be known before the step, which a variable's own mean is not.
    ruled = [variable for variable, has_rule in enumerate(checked.ruled) if has_rule]
    yield values
    for t in range(whole_number(steps, "steps")):
        stepped, hidden = checked.step(values, hidden, t, random)
        forwards = checked.forwards(values, t, stepped)
        scaled = (lower > -torch.inf) & (forwards.amin(0) > lower)
        unit = torch.where(scaled, forwards - lower, 1.0)
        moves = (forwards - values).where((forwards - values).abs() > _CONSTANT * values.abs(), 0.0)  # not rounding
        features = torch.cat([values.T, moves.T[ruled]])
        gap = unit * _fitted((stepped - forwards) / unit, features)
        values = move_mean(stepped, forwards + gap, forwards, lower)
        if checked.market is not None and checked.market.bonds:
            values = _with_fair_bonds(checked.market.bonds, values, forwards, features)
        values = values.clamp(lower, checked.upper)
        yield values


def _with_fair_bonds(bonds: Any, values: Tensor, forwards: Tensor, features: Tensor) -> Tensor:
    """Move the rates, until it is their bonds that have the forwards for their means."""
    bonds.require_priced(values, "on the model's paths")
    prices, rates = bonds.prices(values), bonds.variables
    features = torch.cat([features, (forwards - forwards.mean(0)).T[rates].square()])  # as the variance may grow
    moved = sorted({*rates, *(bond.spot for bond in bonds if bond.spot is not None)})
    gains = _fitted((prices / bonds.prices(forwards) - 1)[:, moved], features)
    prices[:, moved] /= (1 + gains).clamp_min(_LEAST_GROWTH)
    return bonds.quotes(prices)


def _fitted(response: Tensor, features: Tensor) -> Tensor:
    """Least squares of `response` (N, d) on `features` (F, N), in which layout their sums are quick."""
    if len(response) < _ROWS_PER_FEATURE * len(features):
        return torch.zeros_like(response)
    means = features.mean(1, keepdim=True)
    features = features - means
    spread = features.norm(dim=1, keepdim=True)
    features = features * torch.where(spread > _CONSTANT * means.abs() * len(response) ** 0.5, 1 / spread, 0.0)
    inverse = torch.linalg.pinv(features @ features.T, rtol=_DEPENDENT, hermitian=True)
    return response.mean(0) + ((inverse @ (features @ response)).T @ features).T
