"""Saving a policy's cuts, and putting them back into the same problem. A checkpoint is such a file too.

docs/reference/formats.md describes the format.
"""

import os
from dataclasses import asdict, dataclass
from itertools import chain
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.decisions.graph import GraphStage, PolicyGraph
from torchlattice.decisions.modelling.signature import probe
from torchlattice.decisions.risk import SHIPPED, OwnRisk, RiskMeasure, per_step
from torchlattice.decisions.solvers.choice import solver_name
from torchlattice.decisions.training.history import Row, TrainingRun
from torchlattice.errors import InputError
from torchlattice.files.container import Arrays, FileKind, Record
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.sparse import matrix_of
from torchlattice.lattice.transitions import arcs_of

FILE = FileKind(key="torchlattice.policy", noun="policy", format=2, writer="policy.save", whole=("owners.",))
_OF_RUN = ("status", "tolerance", "seed", "bound")
_SAME = 1e-9  # relative; leaves room for another machine's rounding
_SAME_RISK = 1e-7  # and for that of a user's measure which calls a solver
_REMEDY = "Use the lattice, stage function, discount and risk that made it; or optimize anew, with another file."
_CHECKPOINT_SECONDS = 1.0  # between checkpoints, at least
_CHECKPOINT_SHARE = 0.05  # of the time, at most


def write(graph: PolicyGraph, run: TrainingRun, path: str | os.PathLike[str]) -> None:
    arrays = {"lattice": _of_lattice(graph.lattice), "history": np.array(run.history)}
    for stage in graph.stages:
        arrays[f"stage.{stage.t}"] = stage.compiled.signature.probes
        if stage.successor:
            own = stage.cost_to_go.arrays() | {"discount": stage.discount}
            arrays |= {f"{name}.{stage.t}": array for name, array in own.items()}
    arrays = {
        name: np.array(array, "<i4" if name.startswith(FILE.whole) else "<f8", order="C")
        for name, array in arrays.items()
    }
    record = {"format": FILE.format, "needs": [], "states": _of_states(graph), "risk": list(map(_of_risk, graph.risks))}
    record |= {"solver": graph.solver_name, **{key: getattr(run, key) for key in _OF_RUN}}
    FILE.write(path, FILE.sealed(record, arrays), arrays)


@dataclass(frozen=True)
class SavedPolicy:
    """A file's contents, as the newest format has them."""

    path: Path
    record: Record
    arrays: Arrays

    @staticmethod
    def read(path: Path) -> "SavedPolicy":
        record, arrays = FILE.read(path)
        with FILE.unpacking(path):
            if record["format"] == 1:
                record, arrays = _from_format_1(record, arrays)
            needs = list(record["needs"])
        if needs:
            raise InputError(f"{path} needs {needs!r:.80}, which this release lacks. Upgrade torchlattice.")
        return SavedPolicy(path, record, arrays)

    def terms(self, lattice: Lattice) -> tuple[list[Tensor], list[RiskMeasure], str | None]:
        """The discount factors, the risk measures and the solver's name, if it was made on this lattice."""
        self._require(self._holds("lattice", _of_lattice(lattice)).all(), "another lattice")
        with FILE.unpacking(self.path):
            discount = [torch.from_numpy(self.arrays[f"discount.{t}"]) for t in range(lattice.steps)]
            return discount, self._risks(lattice.steps), solver_name(self.record["solver"])

    def restore(self, graph: PolicyGraph) -> TrainingRun:
        """Give a graph that has no cuts the saved ones, if it is the same problem."""
        self._require(self._holds("lattice", _of_lattice(graph.lattice)).all(), "another lattice")
        with FILE.unpacking(self.path):
            risks, states = self._risks(len(graph.risks)), self.record["states"]
        self._require(all(map(_may_be_same, risks, graph.risks)), "another risk")
        self._require(states == _of_states(graph), "other states")
        for stage in graph.stages:
            name, (probes, with_scalar_bounds) = f"stage.{stage.t}", stage.compiled.signature
            is_same = self._holds(name, probes) | (self._holds(name, with_scalar_bounds) & (self.record["format"] == 1))
            self._require(is_same.all(), f"another stage {stage.t}")
            if stage.successor:
                self._require(self._holds(f"discount.{stage.t}", stage.discount).all(), "another discount")
                self._restore_cuts(stage)
        with FILE.unpacking(self.path):
            history = [Row(int(iteration), *rest) for iteration, *rest in self.arrays["history"].tolist()]
            return TrainingRun(history, **{key: self.record[key] for key in _OF_RUN})

    def _restore_cuts(self, stage: GraphStage) -> None:
        """A user's measure is known by what it does: it must give the saved cuts again."""
        with FILE.unpacking(self.path):
            stage.cost_to_go.restore({name: self.arrays[f"{name}.{stage.t}"] for name in stage.cost_to_go.arrays()})
        if isinstance(stage.risk, OwnRisk) and stage.risk.measure is not None:
            self._require(stage.cost_to_go.optimality_cuts.disagreement() <= _SAME_RISK, "another risk")

    def _risks(self, steps: int) -> list[RiskMeasure]:
        return per_step([_risk_from(**entry) for entry in self.record["risk"]], steps)

    def _holds(self, name: str, now: np.ndarray) -> np.ndarray:
        """Whether each number of that array is as it is now."""
        with FILE.unpacking(self.path):
            then = self.arrays[name]
        return np.isclose(then, now, rtol=_SAME, atol=0) if then.shape == now.shape else np.zeros(1, bool)

    def _require(self, is_same: Any, other: str) -> None:
        if not is_same:
            raise InputError(f"{self.path} holds the policy of another problem, with {other}. {_REMEDY}")


class PolicyCheckpoint:
    """The file of a run that goes on."""

    def __init__(self, graph: PolicyGraph, path: Path | None) -> None:
        self._graph, self._path, self._due = graph, path, 0.0

    def resume(self) -> TrainingRun:
        """The run so far, whose cuts the graph is given."""
        if self._path and self._path.exists():
            return SavedPolicy.read(self._path).restore(self._graph)
        return TrainingRun()

    def save(self, run: TrainingRun) -> None:
        if self._path:
            start = monotonic()
            write(self._graph, run, self._path)
            self._due = monotonic() + max(_CHECKPOINT_SECONDS, (monotonic() - start) / _CHECKPOINT_SHARE)

    def save_if_due(self, run: TrainingRun) -> None:
        if not run.status and monotonic() >= self._due:
            self.save(run)


def _from_format_1(record: Record, arrays: Arrays) -> tuple[Record, Arrays]:
    """In format 1 each node had its own cuts, and each step's measure was a CVaR."""
    risks = [{"name": "CVaR", "arguments": {"share": share, "weight": weight}} for share, weight in arrays["risk"]]
    for t in range(len(risks)):
        arrays[f"owners.{t}"] = np.arange(len(arrays[f"discount.{t}"]))
        arrays[f"offsets.{t}"] = arrays.pop(f"limits.{t}")
    return record | {"needs": [], "risk": risks, "solver": None, "bound": None}, arrays


def _of_risk(risk: Any) -> Record:
    if isinstance(risk, OwnRisk):
        return {"name": risk.name, "arguments": None}
    return {"name": type(risk).__name__, "arguments": asdict(risk)}


def _risk_from(name: str, arguments: Record | None) -> RiskMeasure:
    """The name is only ever looked up among the shipped measures."""
    return OwnRisk(str(name), None) if arguments is None else SHIPPED[name](**arguments)


def _may_be_same(saved: RiskMeasure, now: RiskMeasure) -> bool:
    """Two measures of the user's own are told apart by their cuts."""
    if type(saved) is not type(now) or isinstance(now, OwnRisk):
        return type(saved) is type(now)
    then, arguments = (list(_of_risk(risk)["arguments"].values()) for risk in (saved, now))
    return np.allclose(then, arguments, rtol=_SAME, atol=0)


def _of_lattice(lattice: Lattice) -> np.ndarray:
    """Each variable has a number of its own, so that a large one cannot hide a change in a small one."""
    columns = (column for nodes in lattice.nodes for column in nodes.T)
    parts = chain(columns, map(matrix_of, arcs_of(lattice.transitions)))
    return np.array([probe(part.numpy(force=True)) for part in parts])


def _of_states(graph: PolicyGraph) -> list[list[object]]:
    return [[name, list(shape)] for name, shape in graph.root.compiled.states.items()]
