import pytest
import torch

import torchlattice as tl
from tests.processes.histories import MARKET, market


class Drifting:
    """Its steps gain 10%, while its forwards gain nothing."""

    def initial(self):
        return torch.tensor([100.0]), None

    def step(self, values, hidden, t, noise):
        return values * (1.1 + 0.001 * noise.normal(1)), None

    def forwards(self, values, t):
        return values


@pytest.mark.parametrize("count", [1, 7, 3000])
def test_paths_follow_the_forwards_however_few_they_are(count):
    paths = tl.fresh_paths(Drifting(), 3, count)
    assert paths.shape == (count, 4, 1) and paths.dtype == torch.float64
    assert (paths[:, 0] == 100).all() and 0 < (paths - 100).abs().max() < 1


def test_the_seed_decides_the_paths():
    first, again, other = (tl.fresh_paths(Drifting(), 2, 5, seed) for seed in (3, 3, 4))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((Drifting(), 2, 0), "count"), ((Drifting(), 10_000, 10**6), "limit"), (([1.0, 2.0], 2, 5), "A process is")],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fresh_paths(*arguments)


def test_a_hidden_list_comes_back_as_a_tuple():
    class Walk:
        def initial(self):
            return torch.zeros(1), [torch.zeros(2), None]

        def step(self, values, hidden, t, noise):
            assert type(hidden) is tuple and hidden[0].shape == (len(values), 2) and hidden[1] is None
            return values + noise.normal(1), list(hidden)

    assert tl.fresh_paths(Walk(), 2, 5).shape == (5, 3, 1)


def test_rounding_in_a_forward_does_not_move_the_paths():
    """A lone rate's forward is the rate itself, but for rounding, which the fit must not take for a feature."""
    process = tl.ArimaGarch.fit(market(), MARKET)
    paths = tl.fresh_paths(process, 3, 1000)
    process._start *= 1 + 1e-15
    torch.testing.assert_close(tl.fresh_paths(process, 3, 1000), paths, rtol=1e-6, atol=0)
