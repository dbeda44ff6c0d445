"""Taking many small stages at once. On a long lattice, a loop over the stages would spend its time in Python."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

Shape = TypeVar("Shape", bound=Hashable)
_GROUP_ENTRIES = 1 << 17  # 1 MB, so that a group's arrays stay in a CPU's cache


def alike(shapes: Sequence[Shape], entries: Callable[[Shape], int]) -> Iterator[list[int]]:
    """The positions in `shapes`, in groups of one shape. `entries` gives the size of a stage's largest array."""
    positions = defaultdict(list)
    for position, shape in enumerate(shapes):
        positions[shape].append(position)
    for shape, found in positions.items():
        size = max(_GROUP_ENTRIES // max(entries(shape), 1), 1)
        yield from (found[first : first + size] for first in range(0, len(found), size))


def stacked(tensors: Sequence[Tensor], group: list[int]) -> Tensor:
    return torch.stack([tensors[position] for position in group])
