"""Each sample's list of the nodes near it, which is kept while the nodes move little (Verlet's lists).

A pass over the samples then costs the same however many nodes there are. A list holds the nodes that share its sample,
and a skin of further ones that a small move could bring into play. A stale list can only make the value too high, so a
descent on it is still a descent.

A parent numbers the nodes in its lists from 0, and calls them its members. Its samples are stored in blocks of `LANES`,
one in each lane of a vector, with the longest lists first.
"""

from typing import NamedTuple

import numpy as np

from torchlattice.runtime.compiled import inner
from torchlattice.tensors.neighbours.leaves import MOST_NEAR, Finder, find_near
from torchlattice.tensors.neighbours.simd import LANES

Array = np.ndarray
# In the search's frame, where a cell's radius is about 1 in each direction.
_REACH = 5.0  # temperatures, besides the skin
_SKIN = 0.7
_DRIFT = 0.25
# Among many nodes a renewal is dearer, and the few samples that a stale list misplaces hardly show in the distortion.
_MANY_NODES = 400
_DRIFT_AMONG_MANY = 0.45
# A hard problem would renew its lists at nearly every pass. With few nodes, it is quicker to list them all.
_MOST_LISTED_WHOLE = 12
_WHOLE_SKIN = 1e18
LONG_SHIFT = 6.0  # past this, the drift allowed shrinks: a parent on the hull turns on every small move of its nodes
LIFE = 32  # trials of the nodes, after which a list is renewed anyway: it cannot see an outsider coming
# A parent has room for so many members, and more for each sample. Past that, a sample lists its nearest node alone.
_LEAST_ROOM = 512
_ROOM_PER_SAMPLE = 2


class Skin(NamedTuple):
    thickness: float
    drift: float  # the root mean square move of the members against the samples, per direction, that it allows


def skin_for(nodes: int, is_hard: bool) -> Skin:
    if is_hard and nodes <= _MOST_LISTED_WHOLE:
        return Skin(_WHOLE_SKIN, np.inf)
    return Skin(_SKIN, _DRIFT if nodes <= _MANY_NODES else _DRIFT_AMONG_MANY)


class NeighbourLists(NamedTuple):
    """For K parents, with L samples padded to whole blocks."""

    made: Array  # (K,): at which trial of the nodes
    shifts: Array  # (K, d): and at which shift
    sizes: Array  # (K,): the number of members
    members: Array  # (K, room)
    order: Array  # (K, L): the sample in each lane
    blocks: Array  # (K, blocks, d, LANES)
    lengths: Array  # (K, blocks): of a block's longest list
    entries: Array  # (K, L * MOST_NEAR): block by block, a vector of members for each slot; `room` stands for none


class ListScratch(NamedTuple):
    """One thread's scratch arrays."""

    member_of: Array  # per node; -1 between calls
    starts: Array  # (L + 1,): of each sample's list in `found`
    found: Array
    lanes: Array  # per length of a list, the next lane that is free for one


def lists_for(parents: int, samples: int, dim: int, nodes: int) -> NeighbourLists:
    blocks = -(-samples // LANES)
    room = min(nodes, _ROOM_PER_SAMPLE * samples + _LEAST_ROOM)
    return NeighbourLists(
        np.zeros(parents, np.int64),
        np.zeros((parents, dim)),
        np.zeros(parents, np.int64),
        np.zeros((parents, room), np.int32),
        np.zeros((parents, blocks * LANES), np.uint32),
        np.zeros((parents, blocks, dim, LANES), np.float32),
        np.zeros((parents, blocks), np.uint8),
        np.empty((parents, blocks * LANES * MOST_NEAR), _entry_type(nodes)),
    )


def _entry_type(nodes: int) -> type:
    return np.uint16 if nodes <= np.iinfo(np.uint16).max else np.uint32


def lister_for(samples: int, nodes: int) -> ListScratch:
    found: Array = np.empty(samples * MOST_NEAR, _entry_type(nodes))
    return ListScratch(
        np.full(nodes, -1, np.int32), np.zeros(samples + 1, np.uint32), found, np.zeros(MOST_NEAR + 1, np.int64)
    )


@inner
def renew(
    parent: int,
    rows: Array,
    origin: Array,
    temperature: float,
    skin: float,
    leaves: tuple,
    lists: NeighbourLists,
    finder: Finder,
    work: ListScratch,
) -> None:
    """Make a parent's lists. Its samples are `rows`, measured from `origin`; `leaves` are those of its problem."""
    numbers, table, boxes = leaves
    members = lists.members[parent]
    member_of, starts, found, lanes = work
    count, room, nodes = len(rows), len(members), len(member_of)
    size = end = 0
    for length in range(len(lanes)):
        lanes[length] = 0
    for sample in range(count):
        for a in range(len(origin)):
            finder.point[a] = origin[a] + rows[sample, a]
        near = find_near(table, boxes, finder, _REACH * temperature, skin)
        if room < nodes and size + near + count - sample > room:  # leave each later sample room for its nearest
            for slot in range(1, near):
                if finder.costs[finder.places[slot]] < finder.costs[finder.places[0]]:
                    finder.places[0] = finder.places[slot]
            near = 1
        for slot in range(near):
            node = numbers[finder.places[slot]]
            if member_of[node] < 0:
                member_of[node], members[size] = size, node
                size += 1
            found[end + slot] = member_of[node]
        end += near
        starts[sample + 1] = end
        lanes[near] += 1
    for member in range(size):
        member_of[members[member]] = -1
    lists.sizes[parent] = size
    _lay_out(parent, rows, lists, work)


@inner
def _lay_out(parent: int, rows: Array, lists: NeighbourLists, work: ListScratch) -> None:
    """Sort the samples by the lengths of their lists, by counting, and write the blocks."""
    order, blocks, entries = lists.order[parent], lists.blocks[parent], lists.entries[parent]
    _, starts, found, lanes = work
    count, none = len(rows), lists.members.shape[1]
    taken = 0
    for length in range(MOST_NEAR, 0, -1):
        lanes[length], taken = taken, taken + lanes[length]
    for sample in range(count):
        length = starts[sample + 1] - starts[sample]
        order[lanes[length]] = sample
        lanes[length] += 1
    for lane in range(count, len(order)):
        order[lane] = order[count - 1]
    first = 0
    for block in range(len(blocks)):
        sample = order[block * LANES]
        longest = int(starts[sample + 1]) - int(starts[sample])
        lists.lengths[parent, block] = longest
        for lane in range(LANES):
            sample = order[block * LANES + lane]
            start, end = np.int64(starts[sample]), np.int64(starts[sample + 1])
            for a in range(blocks.shape[1]):
                blocks[block, a, lane] = rows[sample, a]
            for slot in range(longest):
                entries[first + slot * LANES + lane] = found[start + slot] if start + slot < end else none
        first += longest * LANES
