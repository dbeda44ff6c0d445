"""The fused kernel's compiled loops. They follow `dense`, one parent at a time, so that its samples stay in cache.

Start at `solve_parents`. A block holds `LANES` samples, one in each lane of a vector, and the nodes are stored a
variable to a row and padded to whole vectors. Numba's cache notices a change in this file alone: after changing a
number in `base` or an instruction in `simd`, delete this folder's `__pycache__`.
"""

from typing import Any

import numpy as np

from torchlattice.compiled import cached, inner
from torchlattice.stage.solvers.lagrangian.kernels.base import (
    LONGEST_CUT,
    RADIUS_GROWTH,
    SHORTEST_CUT,
)
from torchlattice.stage.solvers.lagrangian.kernels.simd import (
    LANES,
    absolute,
    add,
    at_most,
    count_bits,
    divide,
    halvings,
    least,
    load,
    log2,
    lowest_bit,
    muladd,
    multiply,
    smallest,
    spread,
    store,
    subtract,
    total,
    unless_under,
)

Array = np.ndarray
_REACH = 11.0  # temperatures; a node that much further than the nearest gets a share under 2e-5, and is skipped
_FAINT = float(np.exp(-_REACH))
_FAR = 1e15  # where the padding nodes lie
_LEAST_SHARE = 1e-30  # tells a lane that has a share from one that has none
_FEW_LANES = 3  # so few shares are added one by one, in more variables than this
_RESPONSE_ROUNDING = 1e-6  # outweighs float32 rounding, so that the response stays positive
_RIDGE_TRIES = 30


@inner
def _candidates(table: Array, centre: Array, reach: Array, margin: float, near: Array, listed: Array) -> int:
    """List the nodes that some point of a block's box has within `margin` of its nearest.

    The difference of two squared distances is linear in the point, so its least value over the box is explicit.
    `near` gets the nodes as measured from the box's centre, and then a row of their costs; its last row holds what
    each is charged on top.
    """
    dim, width = table.shape
    lowest = spread(np.inf)
    for first in range(0, width, LANES):
        square = load(near, (dim + 1) * width + first)
        for a in range(dim):
            offset = subtract(load(table, a * width + first), spread(centre[a]))
            store(near, a * width + first, offset)
            square = muladd(offset, offset, square)
        store(near, dim * width + first, square)
        lowest = least(lowest, square)
    floor = smallest(lowest)
    nearest = 0
    for first in range(0, width, LANES):
        bits = at_most(load(near, dim * width + first), spread(floor))
        if bits:
            nearest = first + lowest_bit(bits)
    count = 0
    for first in range(0, width, LANES):
        bound = spread(floor + margin)
        for a in range(dim):
            apart = absolute(subtract(load(near, a * width + first), spread(near[a, nearest])))
            bound = muladd(apart, spread(2 * reach[a]), bound)
        bits = at_most(load(near, dim * width + first), bound)
        while bits:
            listed[count] = first + lowest_bit(bits)
            bits &= bits - 1
            count += 1
    return count


@inner
def _sweep(
    blocks: Array, boxes: Array, present: Array, table: Array, temperature: float, work: Any, sums: Array
) -> float:
    """One pass over a parent's samples. Returns the summed soft minimum; fills `sums` and the products in `work`."""
    near, listed, kept, costs, shares, means, products = work
    dim = len(table)
    sharpness = spread(np.log2(np.e) / temperature)
    margin = _REACH * temperature
    value = 0.0
    for block in range(len(blocks)):
        points, centre = blocks[block], boxes[block, 0]
        count = _candidates(table, centre, boxes[block, 1], margin, near, listed)
        while count and listed[count - 1] >= len(sums):  # padding, which only absurd nodes let in
            count -= 1

        # Two nodes at a time share each load of the samples. Costs leave out the sample's own squared length.
        listed[count] = listed[0]
        lowest = spread(np.inf)
        for slot in range(0, count, 2):
            one, two = listed[slot], listed[slot + 1]
            first, second = spread(0.0), spread(0.0)
            for a in range(dim):
                coordinate = load(points, a * LANES)
                first = muladd(coordinate, spread(near[a, one]), first)
                second = muladd(coordinate, spread(near[a, two]), second)
            first = muladd(first, spread(-2.0), spread(near[dim, one]))
            second = muladd(second, spread(-2.0), spread(near[dim, two]))
            store(costs, slot * LANES, first)
            store(costs, (slot + 1) * LANES, second)
            lowest = least(lowest, least(first, second))

        # Keep the nodes that some sample has within reach, and give them their shares.
        active = 0
        limit = add(lowest, spread(margin))
        for slot in range(count):
            kept[active] = slot
            active += at_most(load(costs, slot * LANES), limit) != 0
        partition = spread(0.0)
        for rank in range(active):
            share = halvings(multiply(subtract(load(costs, kept[rank] * LANES), lowest), sharpness))
            share = unless_under(share, spread(_FAINT))
            store(shares, rank * LANES, share)
            partition = add(partition, share)
        real = load(present, block * LANES)  # 0 in the lanes that pad the last block
        length = spread(0.0)
        for a in range(dim):
            length = muladd(load(points, a * LANES), load(points, a * LANES), length)
            store(means, a * LANES, spread(0.0))
        store(means, dim * LANES, length)  # a spare row, from which single lanes can be read
        value += total(multiply(real, subtract(add(lowest, length), divide(log2(partition), sharpness))))

        # Add each node's shares to its sums, and form each sample's mean node.
        inverse = divide(real, partition)
        for rank in range(active):
            node = listed[kept[rank]]
            share = multiply(load(shares, rank * LANES), inverse)
            lanes = at_most(spread(_LEAST_SHARE), share)
            if dim > _FEW_LANES and count_bits(lanes) <= _FEW_LANES:  # a sum across all lanes would be wasted
                store(shares, rank * LANES, share)
                while lanes:
                    lane = lowest_bit(lanes)
                    lanes &= lanes - 1
                    part = shares[rank, lane]
                    sums[node, dim] += part
                    sums[node, dim + 1] += part * (costs[kept[rank], lane] + means[dim, lane])
                    for a in range(dim):
                        sums[node, a] += part * (near[a, node] - points[a, lane])
                        means[a, lane] += part * table[a, node]
                continue
            mass = total(share)
            sums[node, dim] += mass
            sums[node, dim + 1] += total(multiply(share, add(load(costs, kept[rank] * LANES), length)))
            for a in range(dim):
                sums[node, a] += mass * near[a, node] - total(multiply(share, load(points, a * LANES)))
                store(means, a * LANES, muladd(share, spread(table[a, node]), load(means, a * LANES)))
        for a in range(dim):
            for b in range(a + 1):
                at = (a * dim + b) * LANES
                store(products, at, muladd(load(means, a * LANES), load(means, b * LANES), load(products, at)))
    return value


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
def _moments(table: Array, products: Array, sums: Array, samples: int, temperature: float, response: Array) -> None:
    """Turn a sweep's sums into means, and its products into the response."""
    dim = len(table)
    for a in range(dim):
        for b in range(a + 1):
            second = 0.0
            for node in range(len(sums)):
                second += sums[node, dim] * table[a, node] * table[b, node]
            if a == b:
                second *= 1 + _RESPONSE_ROUNDING
            covariance = (second - total(load(products, (a * dim + b) * LANES))) / samples
            response[a, b] = response[b, a] = 2 * covariance / temperature
            store(products, (a * dim + b) * LANES, spread(0.0))
    for node in range(len(sums)):
        for column in range(dim + 2):
            sums[node, column] /= samples


@cached
def solve_parents(parents: Array, cloud: Any, given: Any, settings: Any, work: Any, small: Any, results: Any) -> None:
    """Find the best shift of each of `parents`. It allocates nothing: `work` and `small` are its scratch arrays."""
    blocks, boxes, present, samples = cloud
    offsets, charges, previous, proximals, temperatures, tolerances = given
    first_radius, warming, passes = settings
    table, factor, vectors = small
    shifts, values, all_sums, responses = results
    error, step, base = vectors[0], vectors[1], vectors[2]
    nodes, dim = offsets.shape[1:]
    shifted_charges = work[0][dim + 1]
    for parent in parents:
        shift, sums, proximal = shifts[parent], all_sums[parent], proximals[parent]
        temperature = temperatures[parent]
        radius = first_radius * warming[parent]
        best = -np.inf
        length = promised = 0.0
        fraction = 1.0
        for a in range(dim):
            for node in range(table.shape[1]):
                table[a, node] = offsets[parent, node, a] if node < nodes else _FAR
        for attempt in range(passes + 1):
            for node in range(nodes):
                charge = charges[node]
                for a in range(dim):
                    charge -= 2 * shift[a] * offsets[parent, node, a]
                shifted_charges[node] = charge
                for column in range(dim + 2):
                    sums[node, column] = 0.0
            value = _sweep(blocks[parent], boxes[parent], present, table, temperature, work, sums) / samples
            _moments(table, work[6], sums, samples, temperature, responses[parent])
            slope = 0.0
            for a in range(dim):
                drift = shift[a] - previous[parent, a]
                value -= proximal * drift**2
                error[a] = proximal * drift
                for node in range(nodes):
                    error[a] += sums[node, dim] * table[a, node]
                slope -= error[a] * step[a]

            if value < best and slope < 0 and attempt < passes:  # overshot: go back to where the slope is zero
                cut = min(max(promised / (promised - slope), SHORTEST_CUT), LONGEST_CUT)
                fraction *= cut if attempt < passes - 1 else 0.0  # the last pass returns to the best shift
                radius = fraction * length
            else:
                if attempt and fraction < 1 and slope > 0.5 * promised:
                    radius *= RADIUS_GROWTH
                best = value
                promised = _newton(responses[parent], proximal, error, factor, step)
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
        for node in range(nodes):
            sums[node, dim + 1] -= sums[node, dim] * shifted_charges[node]
            for a in range(dim):
                sums[node, a] -= sums[node, dim] * shift[a]


@cached
def rank_nodes(samples: Array, table: Array, costs: Array, index: Array) -> None:
    """Fill each row of `index` with its sample's nearest nodes. The last row of `table` holds the nodes' own costs."""
    dim, width = len(table) - 1, table.shape[1]
    for sample in range(len(samples)):
        for first in range(0, width, LANES):
            cost = load(table, dim * width + first)
            for a in range(dim):
                cost = muladd(load(table, a * width + first), spread(-2 * samples[sample, a]), cost)
            store(costs, first, cost)
        for rank in range(index.shape[1]):
            lowest = spread(np.inf)
            node = 0
            for first in range(0, width, LANES):
                lowest = least(lowest, load(costs, first))
            lowest = spread(smallest(lowest))
            for first in range(0, width, LANES):
                bits = at_most(load(costs, first), lowest)
                if bits:
                    node = first + lowest_bit(bits)
                    break
            index[sample, rank], costs[node] = node, np.inf
