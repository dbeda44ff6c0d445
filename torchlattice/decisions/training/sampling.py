"""Sampling: which nodes the paths of a forward pass visit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchlattice.decisions.graph import GraphStage, PolicyGraph
from torchlattice.decisions.program import Array
from torchlattice.decisions.solvers.interface import Solutions


class StageVisit(NamedTuple):
    """N paths at one stage."""

    stage: GraphStage
    nodes: Array
    solutions: Solutions
    states: Array  # that they leave


class Sampling(ABC):
    paths: int

    @abstractmethod
    def next_nodes(self, visit: StageVisit) -> Array:
        """The node of the stage's successor to which each path moves."""


@dataclass
class MonteCarlo(Sampling):
    """By the lattice's own probabilities."""

    paths: int
    random: np.random.Generator

    def next_nodes(self, visit: StageVisit) -> Array:
        cumulative = self._probabilities(visit).cumsum(1)
        return (cumulative <= self.random.random((self.paths, 1)) * cumulative[:, -1:]).sum(1)

    def samples(self, by_path: Array) -> list[Array]:
        """A number for each path, in groups that are drawn alike."""
        return [by_path]

    def _probabilities(self, visit: StageVisit) -> Array:
        return visit.stage.transitions.of(visit.nodes)


class RiskAdjusted(MonteCarlo):
    """The second half of the paths is drawn by the risk-adjusted probabilities, on which the value rests.

    The first half keeps the lattice's own, since an outcome may look harmless only because it has not been explored.
    """

    def samples(self, by_path: Array) -> list[Array]:
        return np.split(by_path, 2)

    def _probabilities(self, visit: StageVisit) -> Array:
        probabilities, half = super()._probabilities(visit), slice(self.paths // 2, None)
        costs = visit.stage.cost_to_go.optimality_cuts.child_values(visit.solutions)
        probabilities[half] = visit.stage.risk.adjust(probabilities[half], costs[half])[0]
        return probabilities


def random_paths(graph: PolicyGraph, paths: int, random: np.random.Generator) -> MonteCarlo:
    return (RiskAdjusted if graph.is_risk_averse else MonteCarlo)(paths, random)


class ExtremePaths(Sampling):
    """The paths on which each variable, and all together, sum to the least and to the most: the driest, the wettest.

    A hard constraint must hold on every path, but the one that breaks it may be too rare for any sample to find.
    """

    def __init__(self, graph: PolicyGraph) -> None:
        values = [nodes.numpy(force=True) for nodes in graph.lattice.nodes]
        spread = np.vstack(values).std(0)
        directions = np.column_stack([np.eye(len(spread)), 1 / np.where(spread > 0, spread, np.inf)])
        directions = np.hstack([directions, -directions])
        self.paths = directions.shape[1]
        sums, parents = np.zeros((1, self.paths)), []
        for stage, successor in graph.steps():
            by_arc = np.where(stage.transitions.of(slice(None))[..., None] > 0, sums[:, None], np.inf)
            parents.append(by_arc.argmin(0))
            sums = by_arc.min(0) + values[successor.t] @ directions
        self._ahead = [sums.argmin(0)]  # the nodes still to come, the next one last
        for best in parents[:0:-1]:
            self._ahead.append(best[self._ahead[-1], np.arange(self.paths)])

    def next_nodes(self, visit: StageVisit) -> Array:
        return self._ahead.pop()
