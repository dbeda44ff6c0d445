import numpy as np
import pytest
import torch

from torchlattice.processes.models.quick_normals import quick_normals
from torchlattice.processes.noise import Noise, SobolNoise, StratifiedNoise
from torchlattice.tensors.inputs import CPU

ROWS = 4096


class Tails(Noise):
    """Every size of tail on both sides, from the most extreme bits to the middle."""

    def _bits(self, columns):
        lower = (np.geomspace(1, 2**31, self._rows // 2 * columns).round() - 1).astype(np.uint32)
        return np.concatenate([lower, ~lower]).reshape(self._rows, columns)


class Mirrored(Noise):
    def normal(self, columns):
        return -super().normal(columns)


@pytest.mark.parametrize(
    "make",
    [
        lambda random: Noise(ROWS, random, CPU),
        lambda random: SobolNoise(ROWS, 256, random, CPU, torch.float64),
        lambda random: StratifiedNoise(ROWS, 256, random),
        lambda random: Tails(ROWS, random, CPU),
        lambda random: Mirrored(ROWS, random, CPU),
    ],
    ids=["random", "sobol", "stratified", "tails", "a user's own"],
)
def test_they_are_the_noises_own_normals(make):
    quick, exact = make(np.random.default_rng(0)), make(np.random.default_rng(0))
    for columns in (3, 1, 20):
        found, expected = quick_normals(quick, columns), exact.normal(columns)
        assert expected.is_contiguous()
        np.testing.assert_allclose(found.T, expected.numpy(), rtol=0, atol=1e-6)
