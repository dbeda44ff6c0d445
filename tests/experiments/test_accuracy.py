import math

import pandas as pd
import pytest
import torch

from experiments.helpers.baselines import black_scholes
from experiments.helpers.references import SobolReference


@pytest.mark.parametrize("scale", [0.2, 2.2])
def test_the_reference_gives_the_closed_forms(scale):
    spot = torch.tensor([100.0, 100.0, 100.0], dtype=torch.float64)
    volatility = (scale * torch.tensor([1.0, 0.8, 0.9], dtype=torch.float64)).requires_grad_()
    reference = SobolReference(spot, volatility, torch.full((3, 3), 0.5).fill_diagonal_(1).double(), 1.0, 2**14)
    call = reference.mean(lambda x: (x[:, 0] - 100).relu())
    assert call.item() == pytest.approx(black_scholes(100, 100, 0, scale, 1), rel=1e-3)
    vega = 100 * math.exp(-(scale**2) / 8) / math.sqrt(2 * math.pi)
    assert torch.autograd.grad(call, volatility)[0][0].item() == pytest.approx(vega, rel=3e-3)
    margrabe = black_scholes(100, 100, 0, scale * math.sqrt(1 + 0.64 - 0.8), 1)
    assert reference.mean(lambda x: (x[:, 0] - x[:, 1]).relu()).item() == pytest.approx(margrabe, rel=1e-3)


def test_the_study_finds_that_few_nodes_are_poor_and_warned_of(small_run):
    folder = small_run("accuracy")
    table = pd.read_csv(folder / "accuracy.csv")
    assert (table["warned"] == (table["nodes"] == 5)).all()
    worst = pd.read_csv(folder / "summary.csv", index_col=["variables", "nodes"])["price at the money, worst"]
    assert worst[2, 70] < 0.02 < worst[2, 5]
    assert pd.read_csv(folder / "nodes_needed.csv")["2%"].tolist()[1] == 70
    assert (folder / "accuracy.png").read_bytes().startswith(b"\x89PNG")
