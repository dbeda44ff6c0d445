"""With `meta` as the default device, a tensor made without naming its device spoils the result or raises."""

import numpy as np
import pytest
import torch

import torchlattice as tl
from tests.construction.processes import Clustering, assert_sound
from tests.quantization.kinds import assert_solves, kind

DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"))]


@pytest.fixture(autouse=True)
def meta_by_default():
    torch.set_default_device("meta")
    yield
    torch.set_default_device(None)


def on(device, values):
    return torch.tensor(values, dtype=torch.float64, device=device, requires_grad=True)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    "settings",
    [
        lambda: {},
        lambda: {"solver": tl.AugmentedLagrangian(kernel="torch"), "start": np.full((1, 2), 10.0)},
        lambda: {"temperature": 0.5},
        lambda: {"solver": tl.Alternating(qp="torch", max_iterations=2)},
        lambda: {"solver": tl.ParametricDescent(max_iterations=2)},
        lambda: {"solver": tl.SQP(max_iterations=2)},
    ],
)
def test_quantize_stays_on_the_device(device, settings):
    case = kind("active bounds")
    samples = on(device, case["samples"])
    solution = tl.quantize(**case | {"samples": samples}, **settings())
    (solution.nodes.sum() + solution.objective).backward()
    assert {x.device.type for x in (solution.nodes, solution.transitions, solution.assignments)} == {device}
    assert samples.grad.isfinite().all() and solution.stationarity >= 0
    assert_solves(case, solution)


@pytest.mark.parametrize("device", DEVICES)
def test_build_stays_on_the_device(device, tmp_path):
    spot = on(device, [100.0, 50.0])
    process = tl.GeometricBrownian(spot, 0.2, dt=0.1)
    for _ in range(2):  # the second resumes
        lattice = tl.build(process, 3, budget=30, samples=64, device=device, checkpoint=tmp_path)
    tl.european(lattice, lambda values, t: values.sum(1)).backward()
    assert spot.grad.tolist() == pytest.approx([1.0, 1.0])
    assert lattice.locate(lattice.simulate(5)).device.type == device
    assert tl.check(lattice, process).ok
    assert_sound(lattice)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("construction", ["matched", "paper"])
def test_hidden_states_and_paths_stay_on_the_device(device, construction):
    lattice = tl.build(Clustering(), 2, 8, samples=64, device=device, construction=construction)
    again = tl.from_paths(lattice.simulate(300), 5)
    assert again.nodes[-1].device.type == device
    assert_sound(again)


@pytest.mark.parametrize("device", ["cuda:99", "tpu"])
def test_an_absent_device_is_refused(device):
    with pytest.raises(tl.InputError, match="cpu"):
        tl.build(tl.GeometricBrownian([1.0], 0.2, dt=0.1), 1, 3, device=device)


def test_auto_takes_what_there_is():
    lattice = tl.build(tl.GeometricBrownian([1.0], 0.2, dt=0.1), 1, 3, device="auto")
    assert lattice.nodes[1].is_cuda == torch.cuda.is_available()
