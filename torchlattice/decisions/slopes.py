"""How a payoff answers the moves of the nodes, which carry most of a vega in several variables.

A node stands for a whole cell. Autograd sees the payoff's slope at the node alone, and misses a kink or a jump
elsewhere in the cell. So a European payoff's slope is taken over a normal cloud about each node, by likelihood ratios,
which need no derivative of the payoff. Where the holder decides, a cloud would straddle the decision's boundary. There
the slope stays the node's own, and a jump earns a warning.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchlattice.autograd import first_order
from torchlattice.errors import InputError
from torchlattice.inputs import random_source
from torchlattice.lattice.lattice import Lattice
from torchlattice.linalg import covariance, matrix_power
from torchlattice.processes.noise import SobolNoise

_CLOUD_PAIRS = 128  # of opposite points about each node; at least the next number for each variable
_PAIRS_PER_VARIABLE = 8
_CLOUD_VARIANCE = 0.7  # of a cell's; wider clouds are smoother, and lose more of the stage's skew
_MOST_CLOUD_SHARE = 0.6  # of the stage's variance
_FLAT = 1e-10  # a direction with less of the variance than this has no cloud
_LINE_POINTS = 32  # between two nodes; a kink among them leaves a thirtieth of the payoff's range unexplained
_JUMP = 0.2  # of the payoff's range


def nodes_spread(lattice: Lattice, t: int) -> bool:
    """Whether a gradient is being taken through the spreading of stage `t`, as `construction/dilation.py` gives it."""
    built = lattice.scale is not None and lattice.distortion is not None
    return built and t > 0 and len(lattice.names) > 1 and torch.is_grad_enabled() and lattice.nodes[t].requires_grad


def cell_moves(lattice: Lattice, t: int, payoff: Callable[[Tensor], Tensor]) -> Tensor | None:
    """Zeros (n,), with the derivative of the payoff's mean over each cell as the nodes move.

    None if the payoff cannot be taken between the nodes, as one that is a table by node cannot.
    """
    assert lattice.distortion is not None
    nodes, mass = lattice.nodes[t], lattice.probabilities[t].detach()
    fixed = nodes.detach()
    mean = mass @ fixed
    spread = covariance(fixed, mass).diagonal().sqrt()
    unit = torch.where(spread > 0, spread, 1.0)
    variances, axes = torch.linalg.eigh(covariance(fixed / unit, mass))
    variances, axes = variances[variances > _FLAT], axes[:, variances > _FLAT]
    rank = len(variances)
    if rank < 2:
        return None
    into, back = axes / variances.sqrt() / unit[:, None], (axes * variances.sqrt()).T * unit
    share = min(_CLOUD_VARIANCE * lattice.distortion[t - 1] / rank, _MOST_CLOUD_SHARE)
    if share < _FLAT:  # the nodes are the model's own values
        return None

    # The clouds' centres are drawn in towards the mean, so that the whole keeps the stage's covariance (Liu and West).
    shrink, width = (1 - share) ** 0.5, share**0.5
    normal = _normal_points(rank, fixed)
    points, moves = (fixed - mean) @ into, first_order(nodes) @ into
    clouds = (mean + (shrink * points[:, None] + width * normal) @ back).clamp(lattice.lower, lattice.upper)
    try:
        values = payoff(clouds.flatten(0, 1)).view(len(nodes), -1)
    except InputError:
        return None
    drift = mass @ moves
    widening = (points.T * mass) @ moves  # half the covariance's derivative, once made symmetric
    centres = drift + shrink * (moves - drift)
    scores = centres @ normal.T / width + (normal @ widening * normal).sum(1) - widening.trace()
    return (scores * (values - values.mean(1, keepdim=True))).mean(1)


def _normal_points(rank: int, like: Tensor) -> Tensor:
    """Points with exactly a standard normal's mean, covariance and odd moments."""
    count = max(_CLOUD_PAIRS, _PAIRS_PER_VARIABLE * rank)
    half = SobolNoise(count, count, random_source(0), like.device, like.dtype).normal(rank)
    half = half @ matrix_power(half.T @ half / count, -0.5)
    return torch.cat([half, -half])


def warn_of_a_jump(nodes: Tensor, payoff: Callable[[Tensor], Tensor]) -> None:
    """Warn if the payoff's slopes, summed along lines between nodes, do not add up to its changes."""
    starts = nodes.detach()
    ends = starts.flip(0)
    steps = (torch.arange(_LINE_POINTS, device=nodes.device)[:, None, None] + 0.5) / _LINE_POINTS
    points = (starts + steps * (ends - starts)).requires_grad_()
    try:
        at_nodes, on_lines = payoff(starts).detach(), payoff(points.flatten(0, 1))
    except InputError:
        return
    explained = torch.zeros_like(at_nodes)
    if on_lines.requires_grad:
        (slopes,) = torch.autograd.grad(on_lines.sum(), points, retain_graph=True, materialize_grads=True)
        explained = (slopes.mean(0) * (ends - starts)).sum(1)
    if float((at_nodes.flip(0) - at_nodes - explained).abs().max()) > _JUMP * float(at_nodes.max() - at_nodes.min()):
        warnings.warn(
            "The payoff jumps, or is not computed in torch. In several variables, this value's derivatives in a "
            "volatility then miss the jump. Smooth the jump with torch.sigmoid, over the distance between two nodes.",
            stacklevel=4,
        )
