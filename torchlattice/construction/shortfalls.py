"""The notes on a finished lattice: where it fell short of the variance, the tails or the least probability."""

from collections import defaultdict

import torch
from torch import Tensor

from torchlattice.construction.one_stage import StageTask
from torchlattice.tensors.autograd import as_numbers
from torchlattice.tensors.linalg import covariance, matrix_power

_OFF = 0.1  # a gap in variance worth a note
_EXACT = 1e-20  # a distortion under this is rounding: the nodes are the model's own values
_NODES_FOR_DERIVATIVES = 10  # for each variable; with fewer, a parent has too few arcs for its flows
_MOST_NOTES = 3  # on single variables; the rest are counted
_LEAST_VARIANCE = 1e-6  # of the variables' own; a direction in which the model varies less cannot fall short
_MAIN_LOADING = 0.4  # of the largest; a variable with less is not named as part of a direction


class Shortfalls:
    """Watches the stages as they are built, and words the worst of each kind of shortfall."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._ratios: dict[str, dict[int, float]] = defaultdict(dict)  # per variable and stage: kept over wanted
        self._worst_direction: dict[int, tuple[float, str]] = {}
        self._compressed: dict[str, int] = {}  # per variable, the first stage at which it was
        self._widest = 0
        self._rarest: dict[int, float] = {}

    def observe(self, stage: int, nodes: Tensor, mass: Tensor, task: StageTask, distortion: float) -> None:
        self._widest = max(self._widest, len(nodes))
        if (rarest := float(mass.min())) < task.min_probability:
            self._rarest[stage] = rarest
        if not task.matches_variance or distortion < _EXACT:
            return
        _, target, scale, compression = task.body
        if compression is not None:
            for variable in as_numbers(compression.heavy.nonzero()[:, 0]):
                self._compressed.setdefault(self._names[variable], stage)
        nodes = task.body.enter(nodes)
        spread = scale.diagonal().sqrt()
        wanted, kept = (matrix / spread / spread[:, None] for matrix in (target, covariance(nodes, mass)))
        ratios = as_numbers(torch.where(wanted.diagonal() > 0.5, kept.diagonal() / wanted.diagonal(), 1.0))
        for name, ratio in zip(self._names, ratios, strict=True):
            if abs(ratio - 1) > _OFF:
                self._ratios[repr(name)][stage] = ratio
        if len(spread) > 1:
            whiten = matrix_power(wanted, -0.5, least=_LEAST_VARIANCE)
            gaps, axes = torch.linalg.eigh(whiten @ (kept - wanted) @ whiten)
            if float(gaps[0]) < -_OFF:
                self._worst_direction[stage] = max(1 + float(gaps[0]), 0.0), self._described(whiten @ axes[:, 0])

    def notes(self, differentiated: bool) -> list[str]:
        notes = []
        worst_first = sorted(self._ratios.items(), key=lambda item: min(item[1].values()))
        shown = worst_first[:_MOST_NOTES]
        if self._worst_direction and (direction := min(self._worst_direction.values())[1]) not in self._ratios:
            shown.insert(0, (direction, {stage: ratio for stage, (ratio, _) in self._worst_direction.items()}))
        for direction, ratios in shown:
            stage = max(ratios, key=lambda stage: abs(ratios[stage] - 1))
            notes.append(
                f"Too few nodes to carry the variance of {direction}: stage {stage} has {ratios[stage]:.0%} of the "
                f"model's, and {_stages(len(ratios))} off by more than {_OFF:.0%}. Use more nodes or fewer variables."
            )
        if (unshown := len(worst_first) - _MOST_NOTES) > 0:
            notes.append(f"The variance is off in {unshown} more variables; check(lattice, process) has more.")
        if self._compressed:
            listed = ", ".join(f"{name!r} from stage {first}" for name, first in self._compressed.items())
            notes.append(
                f"The tails are too heavy for the nodes to carry: {listed}. The lattice keeps the forwards and the "
                "body of the distribution, but may lack variance far out; check(lattice, process) measures how much."
            )
        if differentiated and len(self._names) > 1:
            if self._widest < (enough := _NODES_FOR_DERIVATIVES * len(self._names)):
                notes.append(f"With so few nodes, derivatives can be wholly wrong. Use at least {enough} a stage.")
            elif self._compressed:
                notes.append("With such tails in several variables, derivatives can be tens of percent off.")
        if self._rarest:
            stage = min(self._rarest, key=self._rarest.__getitem__)
            notes.append(
                f"{_stages(len(self._rarest))} left with a node under the least probability, since the forwards need "
                f"it. The rarest, at stage {stage}, has {self._rarest[stage]:.1e}."
            )
        return notes

    def _described(self, direction: Tensor) -> str:
        main = sorted(as_numbers((direction.abs() >= _MAIN_LOADING * direction.abs().max()).nonzero()[:, 0]))
        names = [repr(self._names[variable]) for variable in main]
        if len(names) == 1:
            return names[0]
        return "a combination of " + (" and ".join(names) if len(names) <= 3 else "several variables")


def _stages(count: int) -> str:
    return "1 stage is" if count == 1 else f"{count} stages are"
