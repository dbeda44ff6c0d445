"""Fresh paths: paths of a process that no build has seen, on which a lattice or a policy is put to the test.

A lattice keeps the market's forwards and not the model's own drift, so each step of the paths is moved onto them too.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.inputs import random_source, whole_number
from torchlattice.processes.protocol import OWN_MEAN, CheckedProcess, map_hidden

_FRESH_STREAM = 1  # tells this random stream from the others of the same seed


def move_mean(values: Tensor, mean: Tensor, target: Tensor, lower: Tensor) -> Tensor:
    """Move values from `mean` to `target`: by a factor above a lower bound, as prices move, else by a shift."""
    floor = torch.where(lower.isfinite(), lower, 0.0)
    scaled = lower.isfinite() & (mean > floor) & (target > floor)
    factor = torch.where(scaled, (target - floor) / torch.where(scaled, mean - floor, 1.0), 1.0)
    return target + factor * (values - mean)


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


def fresh_paths(process: Any, steps: int, count: int, seed: int, device: str | torch.device | None = None) -> Tensor:
    """The model's paths, (count, steps + 1, d)."""
    return torch.stack(list(fresh_stages(process, steps, count, seed, device)), 1)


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
    hidden = map_hidden(lambda part: part.expand(count, *part.shape[1:]), checked.hidden)
    yield values
    for t in range(whole_number(steps, "steps")):
        stepped, hidden = checked.step(values, hidden, t, random)
        forwards = checked.forwards(values, t, stepped)
        scaled = lower.isfinite() & (forwards > lower).all(0)
        unit = torch.where(scaled, forwards - lower, 1.0)
        gap = unit * _fitted((stepped - forwards) / unit, torch.cat([values, forwards - values], 1), checked)
        values = move_mean(stepped, forwards + gap, forwards, lower).clamp(lower, checked.upper)
        yield values


def _fitted(response: Tensor, features: Tensor, checked: CheckedProcess) -> Tensor:
    """Least squares on the features that are known before the step."""
    known = [True] * len(checked.rules) + [rule != OWN_MEAN for rule in checked.rules]
    features = features[:, torch.tensor(known, device=checked.device)]
    spread = features.std(0, correction=0)
    varies = spread > 1e-12 * features.abs().amax(0)
    if len(features) < 20 * features.shape[1]:  # too few rows: a fit would take the noise out
        return torch.zeros_like(response)
    basis = ((features - features.mean(0)) / spread)[:, varies]
    slopes = torch.linalg.pinv(basis.T @ basis, rtol=1e-10, hermitian=True) @ (basis.T @ response)
    return response.mean(0) + basis @ slopes
