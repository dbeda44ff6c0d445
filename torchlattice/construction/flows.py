"""The part of a stage's derivative that moves probability: as the samples move, it flows across the cell boundaries.

The assignments are smoothed for this, so that the samples near a boundary carry the flow.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlattice.quantization.plan import Plan, soft_plan
from torchlattice.quantization.problem import Problem
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import first_order
from torchlattice.tensors.neighbours.search import shared

_LEAST_DISTORTION = 1e-12
_BLUR = 4  # times the distortion over d^1.5 is the temperature; it blurs a boundary over about a third of a cell
_MOST_SHARED = 12  # nodes that share a sample; further ones get too little to count
_MOST_MEASURED = 400  # nodes; with more, as at the root of a wide lattice, a search is quicker than every distance
_SAMPLES_AT_ONCE = 2**14  # their nodes then fit a CPU's cache


def soft_flows(problem: Problem, nodes: Tensor, arcs: Arcs, distortion: float, curved: bool) -> Tensor:
    """A zero for each arc, with the derivative of the chance that soft assignments give; the second too if `curved`."""
    dim = nodes.shape[1]
    samples = (problem.samples - nodes[0]) @ problem.metric_root
    points = (nodes - nodes[0]) @ problem.metric_root
    temperature = _BLUR * max(distortion, _LEAST_DISTORTION) / dim**1.5
    width = min(2 + 2 * dim, _MOST_SHARED)
    if arcs.targets is not None:
        return _ListedFlows.apply(samples, points, arcs.targets, temperature, width)
    if nodes.is_cpu and len(nodes) > _MOST_MEASURED:
        found = shared(samples.flatten(0, 1), points, points.new_zeros(len(points)), temperature, width)
        index, share = (part.unflatten(0, samples.shape[:2]) for part in found)
        plan = Plan(index, share, len(nodes))
    else:
        plan = soft_plan(samples.detach(), points.expand(len(samples), -1, -1), temperature, width)
    # A series in the samples' moves needs no exponentials and little memory.
    pulls = (points[plan.index] @ first_order(samples)[..., None])[..., 0] * (2 / temperature)
    pulls = pulls - (plan.share * pulls).sum(2, keepdim=True)
    if curved:
        pulls = pulls + (pulls.square() - (plan.share * pulls.square()).sum(2, keepdim=True)) / 2
    return first_order(replace(plan, share=plan.share * pulls).transitions())


class _ListedFlows(torch.autograd.Function):
    """The same first derivative for a large step. It is worked out on the way back, a few parents at a time."""

    generate_vmap_rule = True

    @staticmethod
    def forward(samples: Tensor, nodes: Tensor, targets: Tensor, temperature: float, width: int) -> Tensor:
        return samples.new_zeros(targets.shape)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        context.save_for_backward(*inputs[:3])
        context.settings = inputs[3:]

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None, None, None, None]:
        samples, nodes, targets = (tensor.detach() for tensor in context.saved_tensors)
        temperature, width = context.settings
        count = samples.shape[1]
        parts = []
        runs = (tensor.split(max(_SAMPLES_AT_ONCE // count, 1)) for tensor in (samples, targets, cotangent))
        for clouds, ends, worth in zip(*runs, strict=True):
            index, share = shared(clouds.flatten(0, 1), nodes, nodes.new_zeros(len(nodes)), temperature, width)
            gains = Arcs(worth, ends, len(nodes)).dense().gather(1, index.view(len(clouds), -1)).view_as(share)
            gains = share * (gains - (share * gains).sum(1, keepdim=True))
            parts.append(Arcs(gains, index.int(), len(nodes)) @ nodes)
        return torch.cat(parts).view_as(samples) * (2 / temperature / count), None, None, None, None
