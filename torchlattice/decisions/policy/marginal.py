"""What one more unit of a state is worth to the later stages, read from the cuts: the value of water, or of stock."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchlattice.decisions.graph import GraphStage, PolicyGraph
from torchlattice.decisions.policy import acting
from torchlattice.decisions.program import Array

_LEVELS = 100
_INSIDE = 1e-3  # of the visited range: its ends are often kinks, whose outer slope belongs to no visited state


@dataclass(frozen=True)
class MarginalValues:
    """A gain or a saving is positive. The last stage has no cost-to-go, and is left out."""

    graph: PolicyGraph
    entry: int  # of the states, end to end
    on_paths: Array  # (paths, steps)
    levels: list[Array]  # per stage, across those that the paths leave; the cuts are loose elsewhere
    typical: list[Array]  # per stage, the mean state

    def by_level(self, t: int) -> Array:
        """The mean over stage `t`'s nodes at each of its `levels`, with the other states at their means."""
        stage, states = self.graph.stages[t], np.tile(self.typical[t], (_LEVELS, 1))
        states[:, self.entry] = self.levels[t]
        slopes = [_worth(stage, node, states)[:, self.entry] for node in stage.reached]
        return self.graph.lattice.probabilities[t].numpy(force=True)[stage.reached] @ np.array(slopes)


def marginal_values(graph: PolicyGraph, entry: int, paths: Tensor) -> MarginalValues:
    on_paths, levels, typical = np.zeros((len(paths), graph.lattice.steps)), [], []
    for stage, (_, decisions) in zip(graph.walk()[:-1], acting.along(graph, paths.unbind(1)), strict=False):
        states = decisions.shown[:, : len(graph.initial)].copy()
        low, high = states[:, entry].min(), states[:, entry].max()
        levels.append(np.linspace(low + _INSIDE * (high - low), high - _INSIDE * (high - low), _LEVELS))
        typical.append(states.mean(0))
        states[:, entry] = states[:, entry].clip(levels[-1][0], levels[-1][-1])
        for node in np.unique(decisions.nodes):
            here = decisions.nodes == node
            on_paths[here, stage.t] = _worth(stage, node, states[here])[:, entry]
    return MarginalValues(graph, entry, on_paths, levels, typical)


def _worth(stage: GraphStage, node: int, states: Array) -> Array:
    return -stage.discount[node] * stage.cost_to_go.optimality_cuts.slopes(node, states)
