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

from torchlattice.errors import InputError
from torchlattice.lattice.lattice import Lattice
from torchlattice.processes.noise import SobolNoise
from torchlattice.runtime.torch_internals import is_transformed
from torchlattice.tensors.autograd import first_order
from torchlattice.tensors.inputs import random_source
from torchlattice.tensors.linalg import covariance, matrix_power
from torchlattice.tensors.neighbours.search import squared_spacing

_CLOUD_PAIRS = 128  # of opposite points about each node; at least the next number for each variable
_PAIRS_PER_VARIABLE = 8
# Of the squared distance between neighbouring nodes, which is about a cell's own variance. Wider clouds are smoother,
# and lose more of the stage's shape.
_CLOUD_VARIANCE = 0.06
_MOST_CLOUD_SHARE = 0.2  # of the stage's variance
_FLAT = 1e-10  # a direction with less of the variance than this has no cloud
_LINE_POINTS = 32  # between two nodes; a kink among them leaves a thirtieth of the payoff's range unexplained
_JUMP = 0.2  # of the payoff's range


def nodes_spread(lattice: Lattice, t: int) -> bool:
    """Whether a gradient is being taken through the spreading of stage `t`, as `construction/gradients.py` gives it."""
    tracked = t > 0 and len(lattice.names) > 1 and torch.is_grad_enabled() and lattice.nodes[t].requires_grad
    return tracked and lattice.distortion is not None and lattice.distortion[t - 1] > _FLAT  # or there are no cells


def cell_moves(lattice: Lattice, t: int, payoff: Callable[[Tensor], Tensor]) -> Tensor | None:
    """Zeros (n,), with the derivative of the payoff's mean over each cell as the nodes move.

    None if the payoff cannot be taken between the nodes, as one that is a table by node cannot.
    """
    nodes, mass = lattice.nodes[t], lattice.probabilities[t].detach()
    # A price's cloud is normal in its logarithm, or a low node's would reach far below zero.
    is_price = lattice.lower.isfinite() & (nodes > lattice.lower).all(0)
    floor = torch.where(is_price, lattice.lower, 0.0)
    placed = torch.where(is_price, torch.where(is_price, nodes - floor, 1.0).log(), nodes)
    mean = mass @ placed.detach()
    into, back = _whitening(placed.detach(), mass)
    if len(back) < 2:
        return None
    points, moves = (placed.detach() - mean) @ into, first_order(placed) @ into
    gaps = squared_spacing(points).sqrt().clamp_min(_FLAT)
    share = min(_CLOUD_VARIANCE * float((2 * mass @ gaps.log()).exp()), _MOST_CLOUD_SHARE)

    # The clouds' centres are drawn in towards the mean, so that the whole keeps the stage's covariance (Liu and West).
    shrink, width = (1 - share) ** 0.5, share**0.5
    normal = _normal_points(len(back), mean)
    clouds = mean + (shrink * points[:, None] + width * normal) @ back
    clouds = torch.where(is_price, floor + clouds.exp(), clouds).clamp(lattice.lower, lattice.upper)
    try:
        values = payoff(clouds.flatten(0, 1)).view(len(nodes), -1)
    except InputError:
        return None
    # The payoff's linear part needs no cloud, and its mean must stay the forwards' to the last digit.
    slope = _linear_part(clouds, values, mass)
    values = values - clouds @ slope
    drift = mass @ moves
    widening = (points.T * mass) @ moves  # half the covariance's derivative, once made symmetric
    centres = drift + shrink * (moves - drift)
    scores = centres @ normal.T / width + (normal @ widening * normal).sum(1) - widening.trace()
    return first_order(nodes) @ slope + (scores * (values - values.mean(1, keepdim=True))).mean(1)


def _whitening(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices into and back from the directions in which the points vary, with unit variance in each."""
    variance = covariance(points, weights)
    spread = variance.diagonal().sqrt()
    unit = torch.where(spread > 0, spread, 1.0)
    variances, axes = torch.linalg.eigh(variance / unit / unit[:, None])
    widths, axes = variances[variances > _FLAT].sqrt(), axes[:, variances > _FLAT]
    return axes / widths / unit[:, None], (axes * widths).T * unit


def _linear_part(clouds: Tensor, values: Tensor, mass: Tensor) -> Tensor:
    """The slope (d,) of least squares, over all the clouds."""
    points = clouds.flatten(0, 1)
    weights = (mass[:, None] / values.shape[1]).expand_as(values).flatten()
    into, _ = _whitening(points, weights)
    return into @ ((weights * values.flatten()) @ (points - weights @ points) @ into)


def _normal_points(rank: int, like: Tensor) -> Tensor:
    """Points with exactly a standard normal's mean, covariance and odd moments."""
    count = max(_CLOUD_PAIRS, _PAIRS_PER_VARIABLE * rank)
    half = SobolNoise(count, count, random_source(0), like.device, like.dtype).normal(rank)
    half = half @ matrix_power(half.T @ half / count, -0.5)
    return torch.cat([half, -half])


def _slopes(payoff: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    if is_transformed():  # which allows no leaves of one's own
        return torch.func.grad(lambda rows: payoff(rows).sum())(points).detach()
    total = payoff(points.requires_grad_()).sum()
    if not total.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(total, points, retain_graph=True, materialize_grads=True)[0]


def warn_of_a_jump(nodes: Tensor, payoff: Callable[[Tensor], Tensor]) -> None:
    """Warn if the payoff's slopes, summed along lines between nodes, do not add up to its changes."""
    starts = nodes.detach()
    ends = starts.flip(0)
    steps = (torch.arange(_LINE_POINTS, device=nodes.device)[:, None, None] + 0.5) / _LINE_POINTS
    points = starts + steps * (ends - starts)
    try:
        at_nodes, slopes = payoff(starts).detach(), _slopes(payoff, points.flatten(0, 1)).view_as(points)
    except InputError:
        return
    explained = (slopes.mean(0) * (ends - starts)).sum(1)
    if float((at_nodes.flip(0) - at_nodes - explained).abs().max()) > _JUMP * float(at_nodes.max() - at_nodes.min()):
        warnings.warn(
            "The payoff jumps, or is not computed in torch. In several variables, this value's derivatives in a "
            "volatility then miss the jump. Smooth the jump with torch.sigmoid, over the distance between two nodes.",
            stacklevel=4,
        )
