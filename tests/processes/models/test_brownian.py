import numpy as np
import pytest

import torchlattice as tl
from tests.processes.histories import one_step


@pytest.mark.parametrize("correlation", [-0.3, 1.0])
def test_a_step_is_lognormal_around_the_forward(correlation):
    matrix = [[1, correlation], [correlation, 1]]
    process = tl.GeometricBrownian([36, 100], [0.2, 0.4], 0.06, [0, 0.1], dt=0.25, correlation=matrix)
    cloud, forwards = one_step(process), [36 * np.exp(0.015), 100 * np.exp(-0.01)]
    np.testing.assert_allclose(process.forwards(process.initial()[0][None], 0)[0].numpy(), forwards, rtol=1e-14)
    np.testing.assert_allclose(cloud.mean(0), forwards, rtol=1e-4)
    np.testing.assert_allclose(np.cov(np.log(cloud).T), np.outer([0.1, 0.2], [0.1, 0.2]) * matrix, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spot": [1, 0, 1]}, "positive"),
        ({"volatility": -0.2}, "at least 0"),
        ({"volatility": [0.1, 0.2]}, "one number or 3"),
        ({"rate": float("nan")}, "finite"),
        ({"dt": 0}, "dt must be"),
        ({"correlation": 2 * np.eye(3)}, "ones on its diagonal"),
        ({"correlation": 1.9 * np.eye(3) - 0.9}, "positive semi-definite"),
        ({"names": ["a", "a", "b"]}, "different names"),
    ],
)
def test_bad_parameters_are_explained(change, message):
    with pytest.raises(tl.InputError, match=message):
        tl.GeometricBrownian(**{"spot": [1, 2, 3], "volatility": 0.2, "dt": 1} | change)
