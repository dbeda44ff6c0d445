"""What a user should know about a finished lattice: where it fell short of what it aimed at."""

from collections import defaultdict

import torch
from torch import Tensor

from torchlattice.construction.targets import covariance
from torchlattice.stage.frame import matrix_power

_OFF = 0.1  # a gap in variance worth a note


class Remarks:
    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._ratios: dict[str, dict[int, float]] = defaultdict(dict)
        self._faintest: dict[int, tuple[float, str]] = {}
        self._rarest: dict[int, float] = {}

    def observe(
        self, stage: int, nodes: Tensor, mass: Tensor, target: Tensor | None, scale: Tensor, least: float
    ) -> None:
        if float(mass.min()) < least:
            self._rarest[stage] = float(mass.min())
        if target is None:
            return
        spread = scale.diagonal().sqrt()
        wanted, kept = (matrix / spread / spread[:, None] for matrix in (target, covariance(nodes, mass)))
        ratios = torch.where(wanted.diagonal() > 0.5, kept.diagonal() / wanted.diagonal(), 1.0).tolist()
        for name, ratio in zip(self._names, ratios, strict=True):
            if abs(ratio - 1) > _OFF:
                self._ratios[repr(name)][stage] = ratio
        if len(spread) > 1:
            whiten = matrix_power(wanted, -0.5, least=1e-6)
            gaps, axes = torch.linalg.eigh(whiten @ (kept - wanted) @ whiten)
            if float(gaps[0]) < -_OFF:
                self._faintest[stage] = max(1 + float(gaps[0]), 0.0), self._described(whiten @ axes[:, 0])

    def notes(self) -> list[str]:
        notes = []
        worst_first = sorted(self._ratios.items(), key=lambda item: min(item[1].values()))
        shown = worst_first[:3]
        if self._faintest and (direction := min(self._faintest.values())[1]) not in self._ratios:
            shown.insert(0, (direction, {stage: ratio for stage, (ratio, _) in self._faintest.items()}))
        for direction, ratios in shown:
            stage = max(ratios, key=lambda stage: abs(ratios[stage] - 1))
            notes.append(
                f"Too few nodes to carry the variance of {direction}: stage {stage} has {ratios[stage]:.0%} of the "
                f"model's, and {_stages(len(ratios))} off by more than {_OFF:.0%}. Use more nodes or fewer variables."
            )
        if len(worst_first) > 3:
            notes.append(
                f"The variance is off in {len(worst_first) - 3} more variables; check(lattice, process) has more."
            )
        if self._rarest:
            stage = min(self._rarest, key=self._rarest.__getitem__)
            notes.append(
                f"{_stages(len(self._rarest))} left with a node under the least probability, since the forwards need "
                f"it. The rarest, at stage {stage}, has {self._rarest[stage]:.1e}."
            )
        return notes

    def _described(self, direction: Tensor) -> str:
        main = sorted((direction.abs() >= 0.4 * direction.abs().max()).nonzero()[:, 0].tolist())
        names = [repr(self._names[variable]) for variable in main]
        if len(names) == 1:
            return names[0]
        return "a combination of " + (" and ".join(names) if len(names) <= 3 else "several variables")


def _stages(count: int) -> str:
    return "1 stage is" if count == 1 else f"{count} stages are"
