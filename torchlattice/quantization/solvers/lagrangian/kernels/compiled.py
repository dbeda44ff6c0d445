"""The fused kernel's compiled loops. They follow `dense`, one parent at a time, so that its samples stay in cache.

Start at `solve_parents`. A pair is a sample with one node of its list; `lists` has their layout.
"""

from typing import Any, NamedTuple

import numpy as np

from torchlattice.quantization.solvers.lagrangian.kernels.base import LONGEST_CUT, RADIUS_GROWTH, SHORTEST_CUT
from torchlattice.quantization.solvers.lagrangian.kernels.lists import LIFE, LONG_SHIFT, NeighbourLists, renew
from torchlattice.runtime.compiled import cached, inner, next_ticket
from torchlattice.tensors.neighbours.simd import (
    LANES,
    ROW,
    add,
    add_row,
    divide,
    gather,
    halvings,
    least,
    load,
    log2,
    muladd,
    multiply,
    spread,
    store,
    subtract,
    total,
    unless_under,
)

Array = np.ndarray
_FAINT = 2e-5  # a smaller share is none, so that no arc is made of such alone
_FAR = 1e35  # the cost of a slot that holds no node
_BLOCKS_PER_SUM = 256  # in float32; longer sums are carried on in float64
_RIDGE_TRIES = 30


class KernelArrays(NamedTuple):
    """What stays from one trial of the nodes to the next. The K parents of each of B problems follow one another."""

    rows: Array  # (B K, L, whole `ROW`s), float32: a sample, and then 1
    present: Array  # per lane of the blocks: 1, or 0 for padding
    forwards: Array  # (B K, d)
    weights: Array  # (B K,)
    past: Array  # (LIFE, B, n, d): the last trials of the nodes, in a ring


class KernelScratch(NamedTuple):
    """One thread's scratch arrays."""

    members: Array  # (d + 1, room + 1): their offsets from the forward, and their charges
    pairs: Array  # (slots, d + 2, LANES): the node's offset, the squared distance, and the charge
    shares: Array  # (slots, LANES)
    means: Array  # (2 d, LANES): of each sample's nodes; and one node's gap from that
    products: Array  # (d d, LANES)
    sums: Array  # (room + 1, as `rows`): of each member's rows
    costs: Array  # (room + 1,)
    factor: Array  # (d, d)
    vectors: Array  # (5, d)


@inner
def _look_up(
    parent: int, nodes: Array, forward: Array, charges: Array, lists: NeighbourLists, work: KernelScratch
) -> None:
    """Copy each pair's node beside its sample, so that the passes read straight through memory."""
    members, pairs, entries = work.members, work.pairs, lists.entries[parent]
    dim, width = len(forward), members.shape[1]
    for member in range(lists.sizes[parent]):
        node = lists.members[parent, member]
        for a in range(dim):
            members[a, member] = nodes[node, a] - forward[a]
        members[dim, member] = charges[node]
    members[dim, width - 1] = _FAR
    slot = 0
    for block in range(lists.lengths.shape[1]):
        points = lists.blocks[parent, block]
        for _ in range(lists.lengths[parent, block]):
            at, square = slot * (dim + 2) * LANES, spread(0.0)
            for a in range(dim):
                offset = gather(members, a * width, entries, slot * LANES)
                store(pairs, at + a * LANES, offset)
                apart = subtract(offset, load(points, a * LANES))
                square = muladd(apart, apart, square)
            store(pairs, at + dim * LANES, square)
            store(pairs, at + (dim + 1) * LANES, gather(members, dim * width, entries, slot * LANES))
            slot += 1


@inner
def _sweep(
    lengths: Array, present: Array, shift: Array, temperature: float, work: KernelScratch, expected: Array
) -> float:
    """One pass over a parent's pairs. Returns the summed soft minimum; sums the `expected` nodes and the products."""
    pairs, shares, means, products = work.pairs, work.shares, work.means, work.products
    dim = len(shift)
    stride = (dim + 2) * LANES
    sharpness = spread(np.log2(np.e) / temperature)
    value, end = 0.0, 0
    for block in range(len(lengths)):
        first, end = end, end + lengths[block]
        lowest = spread(np.inf)
        for slot in range(first, end):
            cost = add(load(pairs, slot * stride + dim * LANES), load(pairs, slot * stride + (dim + 1) * LANES))
            for a in range(dim):
                cost = muladd(load(pairs, slot * stride + a * LANES), spread(-2 * shift[a]), cost)
            store(shares, slot * LANES, cost)
            lowest = least(lowest, cost)
        real = load(present, block * LANES)
        if end - first == 1:
            store(shares, first * LANES, real)
        else:
            partition = spread(0.0)
            for slot in range(first, end):
                share = halvings(multiply(subtract(load(shares, slot * LANES), lowest), sharpness))
                share = unless_under(share, spread(_FAINT))
                store(shares, slot * LANES, share)
                partition = add(partition, share)
            lowest = subtract(lowest, divide(log2(partition), sharpness))
            inverse = divide(real, partition)
            for slot in range(first, end):
                store(shares, slot * LANES, multiply(load(shares, slot * LANES), inverse))
        value += total(multiply(real, lowest))
        for a in range(dim):
            mean = spread(0.0)
            for slot in range(first, end):
                mean = muladd(load(shares, slot * LANES), load(pairs, slot * stride + a * LANES), mean)
            store(means, a * LANES, mean)
            expected[a] += total(mean)
        if end - first > 1:
            for slot in range(first, end):
                for a in range(dim):
                    gap = subtract(load(pairs, slot * stride + a * LANES), load(means, a * LANES))
                    store(means, (dim + a) * LANES, gap)
                    gap = multiply(gap, load(shares, slot * LANES))
                    for b in range(a + 1):
                        at = (a * dim + b) * LANES
                        store(products, at, muladd(gap, load(means, (dim + b) * LANES), load(products, at)))
    return value


@inner
def _take_response(products: Array, factor: float, response: Array) -> None:
    dim = len(response)
    for a in range(dim):
        for b in range(a + 1):
            response[a, b] = response[b, a] = factor * total(load(products, (a * dim + b) * LANES))
            store(products, (a * dim + b) * LANES, spread(0.0))


@inner
def _add_up(
    parent: int,
    held: KernelArrays,
    lists: NeighbourLists,
    shift: Array,
    work: KernelScratch,
    chances: Array,
    by_member: bool,
    totals: Array,
) -> None:
    """From the last pass's shares: the parent's `chances`, and its part of each node's gradient, mass and cost."""
    rows, entries, order = held.rows[parent], lists.entries[parent], lists.order[parent]
    shares, sums, costs = work.shares, work.sums, work.costs
    dim, (count, width), blocks = len(shift), rows.shape, lists.lengths.shape[1]
    weight = held.weights[parent] / count
    for column in range(lists.sizes[parent] if by_member else len(chances)):
        chances[column] = 0.0
    slot = 0
    for first in range(0, blocks, _BLOCKS_PER_SUM):
        for block in range(first, min(first + _BLOCKS_PER_SUM, blocks)):
            for _ in range(lists.lengths[parent, block]):
                for lane in range(LANES):
                    member, share = entries[np.uint64(slot * LANES + lane)], shares[slot, lane]
                    start = order[np.uint64(block * LANES + lane)] * width
                    add_row(sums, member * width, rows, start, share)
                    for column in range(ROW, width, ROW):
                        add_row(sums, member * width + column, rows, start + column, share)
                    costs[member] += share * work.pairs[slot, dim, lane]
                slot += 1
        for member in range(lists.sizes[parent]):
            node, mass = np.uint64(lists.members[parent, member]), np.float64(sums[member, dim])
            chances[np.uint64(member) if by_member else node] += mass / count
            for a in range(dim):
                totals[node, a] += weight * (mass * (work.members[a, member] - shift[a]) - sums[member, a])
                sums[member, a] = 0.0
            totals[node, dim] += weight * mass
            totals[node, dim + 1] += weight * costs[member]
            sums[member, dim] = costs[member] = 0.0


@inner
def _members_moves(parent: int, now: Array, then: Array, lists: NeighbourLists, mean: Array) -> float:
    """Since a parent's lists were made: the `mean` move of its members, and their mean squared gap from that."""
    size, squares = lists.sizes[parent], 0.0
    for a in range(len(mean)):
        mean[a] = 0.0
    for member in range(size):
        node = np.uint64(lists.members[parent, member])
        for a in range(len(mean)):
            move = now[node, a] - then[node, a]
            mean[a] += move / size
            squares += move**2 / size
    for a in range(len(mean)):
        squares -= mean[a] ** 2
    return squares


@inner
def _cholesky(matrix: Array, ridge: float, factor: Array) -> bool:
    for a in range(len(matrix)):
        for b in range(a + 1):
            entry = matrix[a, b] + (ridge if a == b else 0.0)
            for c in range(b):
                entry -= factor[a, c] * factor[b, c]
            if a == b and not entry > ridge / 4:
                return False
            factor[a, b] = np.sqrt(entry) if a == b else entry / factor[b, b]
    return True


@inner
def _newton(response: Array, proximal: float, error: Array, factor: Array, step: Array) -> float:
    """Solve (response + proximal) step = -error by Cholesky's method, and return the gain that the step promises."""
    dim = len(error)
    gain = 0.0
    for _ in range(_RIDGE_TRIES):  # float32 rounding can leave the response a little indefinite
        if _cholesky(response, proximal, factor):
            break
        proximal *= 4
    for a in range(dim):
        entry = -error[a]
        for c in range(a):
            entry -= factor[a, c] * step[c]
        step[a] = entry / factor[a, a]
        gain += step[a] ** 2
    for a in range(dim - 1, -1, -1):
        for c in range(a + 1, dim):
            step[a] -= factor[c, a] * step[c]
        step[a] /= factor[a, a]
    return gain


@inner
def _solve_parent(
    parent: int, problem: int, given: Any, held: KernelArrays, lists: NeighbourLists, scratch: Any, results: Any
) -> None:
    """Newton's method on one shift. The lists are renewed whenever the nodes and the shift have drifted too far."""
    trial, charges, leaves, previous, proximals, temperatures, tolerances, radii, passes, skin = given
    finder, lister, work = scratch
    shift, values, response = results[0][parent], results[1], results[2][parent]
    error, step, base = work.vectors[0], work.vectors[1], work.vectors[2]
    moved, origin = work.vectors[3], work.vectors[4]
    nodes, forward, rows = held.past[trial % LIFE, problem], held.forwards[parent], held.rows[parent]
    proximal, temperature, radius = proximals[parent], temperatures[parent], radii[parent]
    dim, count = len(shift), len(rows)
    scatter = np.inf
    if trial - lists.made[parent] < LIFE:
        scatter = _members_moves(parent, nodes, held.past[lists.made[parent] % LIFE, problem], lists, moved)
    best = -np.inf
    length = promised = 0.0
    fraction = 1.0
    for attempt in range(passes + 1):
        drift, care = scatter, 1.0
        for a in range(dim):
            drift += (shift[a] - lists.shifts[parent, a] - moved[a]) ** 2
            care += (shift[a] / LONG_SHIFT) ** 2
        stale = not drift * care < dim * skin.drift**2
        if stale:
            lists.made[parent], scatter = trial, 0.0
            for a in range(dim):
                lists.shifts[parent, a], origin[a], moved[a] = shift[a], forward[a] + shift[a], 0.0
            own = leaves.numbers[problem], leaves.table[problem], leaves.boxes[problem]
            renew(parent, rows, origin, temperature, skin.thickness, own, lists, finder, lister)
        if stale or not attempt:
            _look_up(parent, nodes, forward, charges, lists, work)
        for a in range(dim):
            error[a] = 0.0
        value = _sweep(lists.lengths[parent], held.present, shift, temperature, work, error) / count
        _take_response(work.products, 2 / (temperature * count), response)
        slope = 0.0
        for a in range(dim):
            value -= proximal * (shift[a] - previous[parent, a]) ** 2
            error[a] = error[a] / count + proximal * (shift[a] - previous[parent, a])
            slope -= error[a] * step[a]

        if value < best and slope < 0 and attempt < passes:  # overshot: go back to where the slope is zero
            cut = min(max(promised / (promised - slope), SHORTEST_CUT), LONGEST_CUT)
            fraction *= cut if attempt < passes - 1 else 0.0  # the last pass returns to the best shift
            radius = fraction * length
        else:
            if attempt and fraction < 1 and slope > 0.5 * promised:
                radius *= RADIUS_GROWTH
            best = value
            promised = _newton(response, proximal, error, work.factor, step)
            values[parent] = value + promised
            if promised < tolerances[parent] or attempt >= passes - 1:
                break
            length = 0.0
            for a in range(dim):
                base[a] = shift[a]
                length += step[a] ** 2
            length = np.sqrt(length)
            fraction = min(1.0, radius / length)
        for a in range(dim):
            shift[a] = base[a] + fraction * step[a]


@cached
def solve_parents(
    tickets: Array, given: Any, held: KernelArrays, lists: NeighbourLists, scratch: Any, results: Any, by_member: bool
) -> None:
    """Find the best shifts, for one group of parents after another while there are `tickets`.

    Each group has totals of its own, so the result does not depend on which thread takes it.
    """
    shifts, _, _, chances, totals = results
    groups, problems = totals.shape[:2]
    group = next_ticket(tickets)
    while group < groups:
        for parent in range(group, len(shifts), groups):
            problem = parent // (len(shifts) // problems)
            _solve_parent(parent, problem, given, held, lists, scratch, results)
            _add_up(parent, held, lists, shifts[parent], scratch[2], chances[parent], by_member, totals[group, problem])
        group = next_ticket(tickets)
