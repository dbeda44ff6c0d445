"""Saving a policy's cuts, and putting them back into the same problem. A checkpoint is such a file too.

docs/reference/formats.md describes the format.
"""

import os
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchlattice.decisions.sddp.history import Row
from torchlattice.decisions.sddp.model import Model
from torchlattice.decisions.sddp.modelling.signature import probe
from torchlattice.decisions.sddp.risk import CVaR, per_step
from torchlattice.errors import InputError
from torchlattice.files.container import Arrays, FileKind, Record
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.sparse import matrix_of
from torchlattice.lattice.transitions import arcs_of

FILE = FileKind(key="torchlattice.policy", noun="policy", format=1, writer="policy.save")
_SAME = 1e-9  # relative; leaves room for another machine's rounding
_REMEDY = "Use the lattice, stage function, discount and risk that made it; or optimize anew, with another file."


@dataclass
class Run:
    """How a model's cuts came about."""

    history: list[Row] = field(default_factory=list)
    status: str | None = None  # None while it goes on
    tolerance: float = 0.0
    seed: int = 0


@dataclass(frozen=True)
class Saved:
    path: Path
    record: Record
    arrays: Arrays

    def terms(self, lattice: Lattice) -> tuple[list[Tensor], list[CVaR]]:
        """The discount factors and risks, if it was made on this lattice."""
        self.require_same("lattice", _of_lattice(lattice), "another lattice")
        with FILE.unpacking(self.path):
            discount = [torch.from_numpy(self.arrays[f"discount.{t}"]) for t in range(lattice.steps)]
            return discount, per_step([CVaR(*pair) for pair in self.arrays["risk"].tolist()], lattice.steps)

    def require_same(self, name: str, now: np.ndarray, other: str) -> None:
        with FILE.unpacking(self.path):
            then = self.arrays[name]
        if then.shape != now.shape or not np.allclose(then, now, rtol=_SAME, atol=0):
            raise InputError(f"{self.path} holds the policy of another problem, with {other}. {_REMEDY}")


def write(model: Model, run: Run, path: str | os.PathLike[str]) -> None:
    arrays = {"lattice": _of_lattice(model.lattice), "risk": _of_risks(model), "history": np.array(run.history)}
    for stage in model.stages:
        arrays[f"stage.{stage.t}"] = stage.compiled.signature
        if not stage.is_last:
            own = stage.cuts.arrays() | {"discount": stage.cuts.discount}
            arrays |= {f"{name}.{stage.t}": array for name, array in own.items()}
    arrays = {name: np.array(array, "<f8", order="C") for name, array in arrays.items()}
    record = {"format": FILE.format, "states": _of_states(model)}
    record |= {"status": run.status, "tolerance": run.tolerance, "seed": run.seed}
    FILE.write(path, FILE.sealed(record, arrays), arrays)


def read(path: str | os.PathLike[str]) -> Saved:
    return Saved(Path(path), *FILE.read(Path(path)))


def restore(model: Model, saved: Saved) -> Run:
    """Give a model that has no cuts the saved ones, if it is the same problem."""
    saved.require_same("lattice", _of_lattice(model.lattice), "another lattice")
    saved.require_same("risk", _of_risks(model), "another risk")
    if saved.record.get("states") != _of_states(model):
        raise InputError(f"{saved.path} holds the policy of another problem, with other states. {_REMEDY}")
    for stage in model.stages:
        saved.require_same(f"stage.{stage.t}", stage.compiled.signature, f"another stage {stage.t}")
        if not stage.is_last:
            saved.require_same(f"discount.{stage.t}", stage.cuts.discount, "another discount")
    with FILE.unpacking(saved.path):
        for stage in model.stages[:-1]:
            stage.cuts.restore(**{name: saved.arrays[f"{name}.{stage.t}"] for name in stage.cuts.arrays()})
        history = [Row(int(iteration), *rest) for iteration, *rest in saved.arrays["history"].tolist()]
        return Run(history, saved.record["status"], saved.record["tolerance"], saved.record["seed"])


def _of_lattice(lattice: Lattice) -> np.ndarray:
    """Each variable has a number of its own, so that a large one cannot hide a change in a small one."""
    columns = (column for nodes in lattice.nodes for column in nodes.T)
    parts = chain(columns, map(matrix_of, arcs_of(lattice.transitions)))
    return np.array([probe(part.numpy(force=True)) for part in parts])


def _of_risks(model: Model) -> np.ndarray:
    return np.array([[risk.share, risk.weight] for risk in model.risks], dtype=float)


def _of_states(model: Model) -> list[list[object]]:
    return [[name, list(shape)] for name, shape in model.stages[0].compiled.states.items()]
