"""Finding the few nodes near a sample, at a cost that hardly grows with the number of nodes.

The nodes are sorted into leaves of near neighbours, as in a k-d tree. A search measures the distance to each leaf's
box, and then to the nodes of the leaves that are near enough. Costs are squared distances plus the nodes' charges.
"""

from typing import NamedTuple

import numpy as np

from torchlattice.runtime.compiled import cached, inlined
from torchlattice.tensors.neighbours.simd import (
    LANES,
    absolute,
    add,
    at_most,
    least,
    load,
    lowest_bit,
    most,
    muladd,
    smallest,
    spread,
    store,
    subtract,
)

Array = np.ndarray
LEAF = 2 * LANES
MOST_NEAR = 32  # nodes that one search returns; a further one gets too little of the sample to count
_REACH = 8.0  # temperatures; a node that much further than the nearest would get a share under 0.0004
_FEW_LEAVES = 6  # up to here, measuring the boxes costs more than it saves
_ROUNDING = 2e-6  # of a cost, in float32
_WORD = 64
_NARROWING = 0.7  # of the margin, while too many nodes are within it
_NARROWINGS = 60


class Leaves(NamedTuple):
    """The nodes of B problems. Both tables are float32, and padded with entries of infinite charge."""

    numbers: Array  # (B, leaves * LEAF): the node in each place
    table: Array  # (B, d + 1, leaves * LEAF): a row for each variable, and the charges
    boxes: Array  # (B, 2 d + 1, leaves): the centres, the half widths, and the least charges


class Finder(NamedTuple):
    """One thread's scratch arrays."""

    point: Array  # (d,): what to search around
    bounds: Array  # per leaf, the least cost that its box allows
    opened: Array  # the leaves that were near enough
    costs: Array  # per place in `Leaves`
    places: Array  # the result


def leaves_for(nodes: Array) -> Leaves:
    """Sort the nodes (B, n, d) into leaves. They stay valid as the nodes move, if `place_nodes` is told."""
    problems, count, dim = nodes.shape
    leaves = -(-count // LEAF)
    numbers = np.tile(np.arange(leaves * LEAF, dtype=np.uint32).clip(max=count - 1), (problems, 1))
    if leaves > _FEW_LEAVES:
        for own, points in zip(numbers, nodes, strict=True):
            _sort_into_leaves(own[:count], points)
    table = np.zeros((problems, dim + 1, leaves * LEAF), np.float32)
    boxes = np.zeros((problems, 2 * dim + 1, leaves + -leaves % LANES), np.float32)
    table[:, -1] = boxes[:, -1] = np.inf
    return Leaves(numbers, table, boxes)


def _sort_into_leaves(numbers: Array, nodes: Array) -> None:
    """Halve the nodes along their widest variable, at a whole number of leaves."""
    if len(numbers) > LEAF:
        points, half = nodes[numbers], -(-len(numbers) // (2 * LEAF)) * LEAF
        numbers[:] = numbers[np.argsort(points[:, points.var(0).argmax()], kind="stable")]
        _sort_into_leaves(numbers[:half], nodes)
        _sort_into_leaves(numbers[half:], nodes)


def finder_for(leaves: Leaves) -> Finder:
    rows, places = leaves.table.shape[1:]
    boxes = leaves.boxes.shape[2]
    point, bounds, costs = (np.zeros(size, np.float32) for size in (rows - 1, boxes, places))
    return Finder(point, bounds, np.arange(boxes, dtype=np.uint32), costs, np.zeros(places + 1, np.uint32))


@cached
def place_nodes(nodes: Array, charges: Array, leaves: Leaves) -> None:
    """Write the nodes (B, n, d) and their charges (n,) into their leaves, and fit the boxes to them."""
    problems, count, dim = nodes.shape
    for problem in range(problems):
        numbers, table, boxes = leaves.numbers[problem], leaves.table[problem], leaves.boxes[problem]
        for first in range(0, count, LEAF):
            for a in range(dim + 1):
                low, high = np.inf, -np.inf
                for place in range(first, min(first + LEAF, count)):
                    table[a, place] = nodes[problem, numbers[place], a] if a < dim else charges[numbers[place]]
                    low, high = min(low, table[a, place]), max(high, table[a, place])
                if a < dim:
                    boxes[a, first // LEAF], boxes[dim + a, first // LEAF] = (high + low) / 2, (high - low) / 2
                else:
                    boxes[2 * dim, first // LEAF] = low


@inlined
def _measure_boxes(boxes: Array, finder: Finder) -> int:
    """Fill in the bounds, and return the leaf that has the least."""
    dim, width = len(finder.point), boxes.shape[1]
    lowest = spread(np.inf)
    for first in range(0, width, LANES):
        bound = load(boxes, 2 * dim * width + first)
        for a in range(dim):
            apart = absolute(subtract(load(boxes, a * width + first), spread(finder.point[a])))
            apart = most(subtract(apart, load(boxes, (dim + a) * width + first)), spread(0.0))
            bound = muladd(apart, apart, bound)
        store(finder.bounds, first, bound)
        lowest = least(lowest, bound)
    lowest = spread(smallest(lowest))
    nearest = 0
    for first in range(0, width, LANES):
        bits = at_most(load(finder.bounds, first), lowest)
        nearest = first + lowest_bit(bits) if bits else nearest
    return nearest


@inlined
def _measure_leaves(table: Array, finder: Finder, opened: int) -> float:
    """Fill in the costs of the nodes in the opened leaves, and return the least."""
    dim, width = len(finder.point), table.shape[1]
    lowest = spread(np.inf)
    for turn in range(opened):
        first = finder.opened[turn] * LEAF
        one, two = load(table, dim * width + first), load(table, dim * width + first + LANES)
        for a in range(dim):
            coordinate = spread(finder.point[a])
            apart = subtract(load(table, a * width + first), coordinate)
            one = muladd(apart, apart, one)
            apart = subtract(load(table, a * width + first + LANES), coordinate)
            two = muladd(apart, apart, two)
        store(finder.costs, first, one)
        store(finder.costs, first + LANES, two)
        lowest = least(lowest, least(one, two))
    return smallest(lowest)


@inlined
def _margin(cost: float, reach: float, skin: float) -> float:
    """A move of the sample or of a node changes a cost in proportion to the distance, and so does the skin."""
    return reach + skin * (1 + np.sqrt(abs(cost))) + _ROUNDING * abs(cost)


@inlined
def find_near(table: Array, boxes: Array, finder: Finder, reach: float, skin: float) -> int:
    """List the places of the nodes that cost within `reach` of the least, or might after a move. Return how many."""
    opened = leaves = table.shape[1] // LEAF
    if leaves > _FEW_LEAVES:
        finder.opened[0] = min(_measure_boxes(boxes, finder), leaves - 1)
        finder.bounds[finder.opened[0]] = -np.inf  # rounding must not shut the very leaf that set the limit
        cost = _measure_leaves(table, finder, 1)
        limit, opened = spread(cost + _margin(cost, reach, skin)), 0
        for first in range(0, leaves, _WORD):  # a word of bits at a time, since each loop's end is a missed branch
            bits = 0
            for part in range(first, min(first + _WORD, leaves), LANES):
                bits |= at_most(load(finder.bounds, part), limit) << part - first
            while bits:
                finder.opened[opened] = min(first + lowest_bit(bits), leaves - 1)
                opened += 1
                bits &= bits - 1
    cost = _measure_leaves(table, finder, opened)
    margin = _margin(cost, reach, skin)
    found = finder.places[0] = 0  # which stands if the costs are not numbers
    for _ in range(_NARROWINGS):
        limit, found = add(spread(cost), spread(margin)), 0
        for turn in range(opened):
            first = finder.opened[turn] * LEAF
            bits = (
                at_most(load(finder.costs, first), limit) | at_most(load(finder.costs, first + LANES), limit) << LANES
            )
            # The first is written whether or not there is one, since that branch could not be foreseen.
            finder.places[found] = first + lowest_bit(bits | 1 << LEAF - 1)
            found += bits != 0
            bits &= bits - 1
            while bits and found <= MOST_NEAR:
                finder.places[found] = first + lowest_bit(bits)
                found += 1
                bits &= bits - 1
            if found > MOST_NEAR:
                break
        if found <= MOST_NEAR:
            break
        margin *= _NARROWING
    return min(max(found, 1), MOST_NEAR)


@cached
def share_points(points: Array, nodes: Array, temperature: float, leaves: Leaves, finder: Finder, plan: tuple) -> None:
    """Share each of the `points` (N, d) among its nearest nodes. `plan` is their numbers and shares, (N, width)."""
    numbers, table, boxes = leaves.numbers[0], leaves.table[0], leaves.boxes[0]
    dim, width = points.shape[1], plan[0].shape[1]
    for row in range(len(points)):
        index, share = plan[0][row], plan[1][row]
        for a in range(dim):
            finder.point[a] = points[row, a]
        for rank in range(width):
            index[rank], share[rank] = 0, np.inf
        for slot in range(
            find_near(table, boxes, finder, _REACH * temperature, 0.0)
        ):  # sorted by insertion, on exact costs
            place = finder.places[slot]
            cost = np.float64(table[dim, place])
            for a in range(dim):
                cost += (points[row, a] - nodes[numbers[place], a]) ** 2
            rank = width
            while rank and cost < share[rank - 1]:
                rank -= 1
                if rank + 1 < width:
                    index[rank + 1], share[rank + 1] = index[rank], share[rank]
            if rank < width:
                index[rank], share[rank] = numbers[place], cost
        lowest, partition = share[0], 1.0
        for rank in range(1, width):
            share[rank] = np.exp((lowest - share[rank]) / temperature) if share[rank] < np.inf else 0.0
            partition += share[rank]
        share[0] = 1.0
        for rank in range(width):
            share[rank] /= partition
