import numpy as np
import pytest
import torch

from torchlattice.processes.noise import _sobol


@pytest.mark.parametrize(("log_points", "columns"), [(0, 1), (8, 2), (12, 64)])
def test_the_sobol_points_are_torchs(log_points, columns):
    expected = torch.quasirandom.SobolEngine(columns).draw(2**log_points, dtype=torch.float64).numpy()
    assert np.array_equal(_sobol(log_points, columns), expected * 2.0**32)


def test_the_sobol_points_can_first_be_made_under_a_transform():
    def scaled_mean(scale):
        return scale * float(_sobol(4, 1).mean() / 2.0**32)

    _sobol.cache_clear()
    assert torch.func.grad(scaled_mean)(torch.tensor(1.0)).item() == pytest.approx(15 / 32)
