"""Choosing the samples that a hidden state goes on from. On a line, a parent's samples go to its nodes in order."""

import numpy as np

from torchlattice.construction.sampling import strata


def draw_patterns(
    samples: np.ndarray, weights: np.ndarray, transitions: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Per node, `count` numbers among all K L samples, drawn in proportion to the assignments: (n, count)."""
    each = samples.shape[1]
    flows = transitions.T * weights
    nodes, parents = flows.nonzero()
    shares = flows[nodes, parents] / flows.sum(1)[nodes]
    running = shares.cumsum()  # rises by 1 over each node's arcs
    marks = strata(len(flows), count, random) + np.arange(len(flows))[:, None]
    arcs = running.searchsorted(marks)
    nodes, parents = nodes[arcs], parents[arcs]
    from_top = (running[arcs] - marks) / shares[arcs]
    levels = transitions.cumsum(1)[parents, nodes] - from_top * transitions[parents, nodes]
    ranks = (levels * each).astype(np.int64).clip(0, each - 1)
    return parents * each + samples.argsort(1)[parents, ranks]
