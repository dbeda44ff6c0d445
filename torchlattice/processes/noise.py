"""The random numbers that a process is handed."""

from functools import lru_cache

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchlattice.runtime.torch_internals import uncompiled
from torchlattice.tensors.inputs import CPU, whole_number

_SOBOL_COLUMNS = 1024  # beyond this, Sobol points are no better than random ones
_SOBOL_ENTRIES = 2**25  # the most that one cached table may hold


class Noise:
    """The source of random numbers that a process's `step` is handed. A process never makes one itself.

    Each call of `normal` or `uniform` gives new, independent columns, with a row for each of the N rows of the step's
    `values`, and with their dtype and device. In `build` the numbers are Sobol points, which cover each node's
    distribution more evenly than random ones.
    """

    def __init__(
        self, rows: int, random: np.random.Generator, device: torch.device, dtype: torch.dtype = torch.float64
    ) -> None:
        self._rows, self._random, self._device, self._dtype = rows, random, device, dtype

    def uniform(self, columns: int) -> Tensor:
        """Draw uniform numbers, strictly between 0 and 1.

        Args:
            columns: How many independent numbers each row gets.

        Returns:
            A tensor of shape (N, columns).

        Raises:
            InputError: If `columns` is not a whole number of at least 0.
        """
        margin = torch.finfo(self._dtype).eps
        return self._unit(columns).to(self._dtype).clamp_(margin, 1 - margin)

    def normal(self, columns: int) -> Tensor:
        """Draw standard normal numbers.

        Args:
            columns: How many independent numbers each row gets.

        Returns:
            A tensor of shape (N, columns).

        Raises:
            InputError: If `columns` is not a whole number of at least 0.
        """
        return torch.special.ndtri(self._unit(columns)).to(self._dtype)

    def _unit(self, columns: int) -> Tensor:
        bits = self._bits(whole_number(columns, "The number of noise columns", 0))
        return torch.from_numpy(np.add(bits, 0.5, order="C") * 2.0**-32).to(self._device)

    def _bits(self, columns: int) -> np.ndarray:
        return self._random.integers(2**32, size=(self._rows, columns), dtype=np.uint32)


class SobolNoise(Noise):
    """Sobol points in consecutive groups of `group` rows. Each group has a random digital shift of its own."""

    def __init__(
        self, rows: int, group: int, random: np.random.Generator, device: torch.device, dtype: torch.dtype
    ) -> None:
        super().__init__(rows, random, device, dtype)
        self._group, self._used = group, 0

    def _bits(self, columns: int) -> np.ndarray:
        first, self._used = self._used, self._used + columns
        if self._used > min(_SOBOL_COLUMNS, _SOBOL_ENTRIES // self._group):
            return super()._bits(columns)
        table = _sobol((self._group - 1).bit_length(), 1 << (self._used - 1).bit_length())
        shifts = self._random.integers(2**32, size=(self._rows // self._group, 1, columns), dtype=np.uint32)
        # Column by column, since NumPy is slow along a short last axis.
        points = table.T[first : self._used, None, : self._group]
        return np.bitwise_xor(points, shifts.transpose(2, 0, 1), order="C").reshape(columns, self._rows).T


class StratifiedNoise(Noise):
    """A Latin hypercube in each group of `group` rows, for whole paths. Sobol points would tie the steps together."""

    def __init__(self, rows: int, group: int, random: np.random.Generator) -> None:
        super().__init__(rows, random, CPU)
        self._group = group

    def _bits(self, columns: int) -> np.ndarray:
        strata = np.broadcast_to(np.arange(self._group)[:, None], (self._rows // self._group, self._group, columns))
        shuffled = self._random.permuted(strata, axis=1).reshape(self._rows, columns)
        return np.floor((shuffled + self._random.random(shuffled.shape)) * (2.0**32 / self._group))


@lru_cache(maxsize=8)
@uncompiled
def _sobol(log_points: int, columns: int) -> np.ndarray:
    points = qmc.Sobol(columns, scramble=False).random_base2(log_points)
    return (points * 2.0**32).astype(np.uint32, order="F")
