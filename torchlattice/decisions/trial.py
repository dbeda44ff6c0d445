"""A policy's trial: what it earns on paths that its lattice has not seen, beside what the lattice promised.

The paths come in batches, a stage at a time, and only sums are kept. So memory does not grow with their number.
"""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.paths import checked_paths
from torchlattice.processes.fresh import fresh_stages, process_for
from torchlattice.processes.protocol import BATCH
from torchlattice.tensors.inputs import whole_number
from torchlattice.tensors.tally import Tally

# From a batch's values (N, d) at stage 0, 1, ... in turn: each path's discounted earnings, (N,).
Earnings = Callable[[Iterable[Tensor]], Tensor]
_MOST_DIGITS = 8  # after the point; an error below that is rounding


@dataclass(frozen=True)
class Trial:
    """What a policy earned on a set of paths, beside what its lattice promised. Only `evaluate` makes one.

    The amounts are floats in the units of the payoff or the objective, discounted to today. For a problem that
    minimises, they are costs. If `earned` and `promised` differ by several times `error` on the model's own paths, the
    lattice needs more nodes, or the model has a hidden state that the nodes cannot see. Report `earned` then.

    Attributes:
        promised: The value on the lattice.
        earned: The mean of the paths' discounted earnings.
        error: The standard error of `earned`, or NaN for a single path. It is on the safe side for a process's paths,
            since moving them onto the forwards removes some of their noise.
        paths: The number of paths.
    """

    promised: float
    earned: float
    error: float
    paths: int

    def __str__(self) -> str:
        """Rounded to two digits of the error, past which the amounts are noise."""
        if not 0 < self.error < math.inf:
            return f"promised {self.promised:,.8g}, earned {self.earned:,.8g}"
        digits = min(max(0, 1 - math.floor(math.log10(self.error))), _MOST_DIGITS)
        promised, earned, error = (f"{amount:,.{digits}f}" for amount in (self.promised, self.earned, self.error))
        return f"promised {promised}, earned {earned} +/- {error} on {self.paths:,} paths"


@torch.no_grad()
def run_trial(lattice: Lattice, promised: Tensor, earnings: Earnings, source: Any, count: Any, seed: int) -> Trial:
    """Run a policy on `count` fresh paths of the process `source`, or on the array of paths that it is."""
    tally = Tally()
    for stages in _batches(lattice, source, count, seed):
        tally.add(earnings(stages))
    return Trial(float(promised), float(tally.mean), float(tally.error), tally.count)


def _batches(lattice: Lattice, source: Any, count: Any, seed: int) -> Iterator[Iterable[Tensor]]:
    device = lattice.nodes[0].device
    if source is None and not isinstance(count, numbers.Number):
        source = count  # `paths=array` reads so naturally that it is taken too
    if source is None or isinstance(source, Lattice):
        raise InputError(
            "evaluate takes a process or an array of paths. For a lattice's own, give lattice.simulate(N)."
        )
    if hasattr(source, "__len__") and not hasattr(source, "step"):
        paths = checked_paths(source, len(lattice.nodes), lattice.names)
        if len(paths) == 0:
            raise InputError("The array has no paths. Give at least one.")
        for part in paths.split(BATCH):
            yield part.to(device).unbind(1)
        return
    process_for(source, lattice.names, device)
    count = whole_number(count, "With a process, paths", 2)
    batches = math.ceil(count / BATCH)  # of even sizes, since each is moved onto the forwards by itself
    for batch in range(batches):
        yield fresh_stages(source, lattice.steps, (count + batch) // batches, seed, device, batch)
