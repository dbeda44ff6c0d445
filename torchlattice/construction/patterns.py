"""Which samples each node continues from, for the state that a node's values leave out."""

import numpy as np
import torch
from torch import Tensor

from torchlattice.stage.plan import Plan
from torchlattice.stage.problem import Problem


def draw_patterns(problem: Problem, nodes: Tensor, plan: Plan, count: int, random: np.random.Generator) -> Tensor:
    """Per node, `count` numbers among all K L samples, drawn in proportion to the assignments: (n, count)."""
    mass = (plan.share * problem.weights[:, None, None]).flatten()
    entries = mass.nonzero()[:, 0]
    owners, order = plan.index.flatten()[entries].sort(stable=True)
    entries = entries[order]
    totals = mass.new_zeros(len(nodes)).index_add(0, owners, mass[entries])
    running = (mass[entries] / totals[owners]).cumsum(0)  # rises by 1 over each node that has samples

    # Systematic resampling, shuffled so that the order says nothing to the next step's Sobol points.
    strata = random.permuted((np.arange(count) + random.uniform(0.001, 0.999, (len(nodes), 1))) / count, axis=1)
    marks = torch.from_numpy(strata).to(mass.device) + ((totals > 0).cumsum(0) - 1)[:, None]
    chosen = entries[torch.searchsorted(running, marks).clamp_max(len(entries) - 1)] // plan.index.shape[2]
    for node in (totals == 0).nonzero()[:, 0].tolist():  # reached only by the last correction
        chosen[node] = ((problem.samples - nodes[node]) @ problem.root).square().sum(2).argmin()
    return chosen
