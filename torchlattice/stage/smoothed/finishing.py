"""From the end of a search to a point that holds every constraint."""

import torch
from torch import Tensor

from torchlattice.stage.problem import Problem
from torchlattice.stage.restore import Restoration, prune
from torchlattice.stage.smoothed.search import Round, Search
from torchlattice.stage.starts import feasible_nodes


def negligible_arc(samples: int) -> float:
    """Smoothing leaves arcs that carry a sliver of one sample, and each would cost an SDDP user a solve."""
    return min(0.05 / samples, 1e-4)


def tidy(search: Search, negligible: float) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes in use, without twins, in the user's units; their transitions; and their numbers in the search."""
    nodes, transitions = search.frame.confine(search.nodes), search.found.transitions
    close = torch.cdist(nodes, nodes, compute_mode="donot_use_mm_for_euclid_dist") < 0.02
    first = close.to(torch.int8).argmax(1)  # per node, the twin that stands for it
    while not torch.equal(first[first], first):
        first = first[first]
    transitions = prune(torch.zeros_like(transitions).index_add(1, first, transitions), negligible)
    stay = (transitions > 0).any(0)
    return search.frame.leave(nodes[stay]), transitions[:, stay], stay.nonzero()[:, 0]


def in_use(nodes: Tensor, transitions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct nodes that have an arc, sorted; their transitions; and the number that each had before."""
    used = (transitions > 0).any(0).nonzero()[:, 0]
    distinct, which = nodes[used].unique(dim=0, return_inverse=True)
    numbers = used.new_zeros(len(distinct)).scatter_reduce(0, which, used, "amax")
    return (
        distinct,
        transitions.new_zeros(len(transitions), len(distinct)).index_add(1, which, transitions[:, used]),
        numbers,
    )


def rescue(problem: Problem, search: Search, last: Round, negligible: float) -> tuple[Tensor, Tensor]:
    """A feasible point when the search ended too far from one. It leaves the search at these nodes.

    The nodes are pushed out until their hull holds the forwards, with transitions to fall back on.
    """
    nodes, proof = feasible_nodes(problem, search.frame.leave(search.nodes))
    search.restart(search.frame.enter(nodes))
    for slack in (1e-2, 1e-3, 1e-4):
        search.run(last._replace(slack=slack, iterations=0))
    mixed = torch.lerp(search.found.transitions, proof, 0.01)
    return Restoration(problem, nodes, mixed, mobility=1.0).finish(negligible) or (nodes, proof)
