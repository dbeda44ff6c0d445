import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlattice as tl
from tests.construction.forecasts import ARRANGEMENTS, KINDS, WALKS, forecast
from torchlattice.construction.given_paths import given_paths

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SEEDS = st.integers(0, 2**32)
WRONG_ORDERS = list(permutations(range(3)))[1:]


def whole(future, today):
    return np.concatenate([np.broadcast_to(today, (len(future), 1, len(today))), future], 1)


def read(paths, today=None, names=None):
    return given_paths(paths, today, names, None)


def follow(text, paths):
    """Do as a message says: run the code that it gives."""
    code = text.split("ive paths", 1)[1].split(". ")[0].rstrip(".")
    return eval("paths" + code, {"paths": paths})


def test_today_gives_the_lattice_of_the_whole_paths():
    future, today = forecast("prices", 600, 3, 2, 0)
    ahead, plain = tl.from_paths(future, 6, today=today), tl.from_paths(whole(future, today), 6)
    assert all(map(torch.equal, ahead.nodes + ahead.transitions, plain.nodes + plain.transitions))
    assert ahead.steps == 3 and ahead.notes == plain.notes


@settings(max_examples=400)
@given(
    kind=st.sampled_from(KINDS),
    count=st.sampled_from([2, 3, 5, 12, 50, 300]),
    steps=st.sampled_from([1, 2, 3, 5, 24, 150]),
    dim=st.sampled_from([1, 2, 3, 5]),
    seed=SEEDS,
    arrangement=st.sampled_from(ARRANGEMENTS),
    alike=st.booleans(),
)
def test_right_paths_raise_no_doubt(kind, count, steps, dim, seed, arrangement, alike):
    future, today = forecast(kind, count, steps, dim, seed, arrangement, alike)
    for found in (read(future, today), read(whole(future, today))):
        assert found.doubts == []
        assert np.array_equal(found.paths, whole(future, today))


@pytest.mark.parametrize("kind", KINDS)
def test_a_single_path_raises_no_doubt(kind):
    future, today = forecast(kind, 1, 40, 2, 0)
    assert read(future, today).doubts == read(whole(future, today)).doubts == []


def test_overlapping_windows_of_a_history_are_paths():
    shocks = np.random.default_rng(0).normal(size=400)
    for history in (shocks, shocks.cumsum()):
        windows = np.lib.stride_tricks.sliding_window_view(history, 100)
        assert read(windows, 0.0).doubts == read(windows[:, 1:] - windows[:, :1], 0.0).doubts == []


@settings(max_examples=60)
@given(
    kind=st.sampled_from(WALKS),
    shape=st.sampled_from([(500, 12, 1), (300, 6, 2), (60, 100, 2), (500, 3, 3), (500, 4, 4)]),
    order=st.sampled_from(WRONG_ORDERS),
    seed=SEEDS,
    tensor=st.booleans(),
)
def test_a_wrong_order_is_told_how_to_become_right(kind, shape, order, seed, tensor):
    future, today = forecast(kind, *shape, seed)
    convert = torch.from_numpy if tensor else np.asarray
    ahead, full = (convert(paths.transpose(order)) for paths in (future, whole(future, today)))
    if ahead.shape == (1, *shape[:2]):  # a batch of one
        assert np.array_equal(read(ahead, today).paths, whole(future, today))
    else:
        with pytest.raises(tl.InputError, match="Transpose") as error:
            read(ahead, today)
        assert np.array_equal(np.atleast_3d(follow(str(error.value), ahead)), future)
    if full.shape[1] > 1:  # otherwise it has no step, and is refused
        assert np.array_equal(np.atleast_3d(follow(read(full).doubts[-1], full)), whole(future, today))


@pytest.mark.parametrize(("kind", "dim", "alike"), [("white", 2, False), ("seasonal", 3, False), ("prices", 3, True)])
def test_as_many_steps_as_variables_are_told_apart_by_today_or_by_continuity(kind, dim, alike):
    future, today = forecast(kind, 1000, dim, dim, 1, alike=alike)
    assert read(future, today).doubts == []
    with pytest.raises(tl.InputError, match=r"\(paths, variables, steps\).*transpose\(0, 2, 1\)"):
        read(future.transpose(0, 2, 1), today)


def test_independent_steps_are_told_by_their_shape():
    future = 100 + np.arange(1, 25) + np.random.default_rng(0).normal(size=(200, 24))
    with pytest.raises(tl.InputError, match=r"\(steps, paths\).*paths\.T"):
        read(future.T, 100)


def test_one_step_of_many_paths_is_not_taken_for_one_path_in_silence():
    future, today = forecast("walk", 200, 1, 1, 0)
    assert "read as one path" in read(future[None, :, :, 0], today).doubts[0]


@pytest.mark.parametrize("dim", [1, 2])
def test_a_batch_of_one_is_dropped(dim):
    future, today = forecast("prices", 20, 4, dim, 0)
    forms = [read(future[None], today), read(whole(future, today)[None])]
    forms += [read(future[:, :, 0], today), read(future[None, :, :, 0], today)] if dim == 1 else []
    assert all(np.array_equal(found.paths, whole(future, today)) and not found.doubts for found in forms)


@pytest.mark.parametrize(
    ("convert", "names"),
    [
        (lambda oil, gas: [oil, gas], ["x0", "x1"]),
        (lambda oil, gas: np.array([[oil, gas]]), ["x0", "x1"]),
        (lambda oil, gas: torch.tensor([oil, gas]), ["x0", "x1"]),
        (lambda oil, gas: pd.Series([oil, gas]), ["x0", "x1"]),
        (lambda oil, gas: {"oil": oil, "gas": torch.tensor([gas])}, ["oil", "gas"]),
        (lambda oil, gas: pd.Series({"oil": oil, "gas": gas}), ["oil", "gas"]),
        (lambda oil, gas: pd.DataFrame({"oil": [oil], "gas": [gas]}), ["oil", "gas"]),
    ],
)
def test_today_comes_in_any_container(convert, names):
    future, today = forecast("prices", 20, 4, 2, 0)
    found = read(future * [80, 3] / today, convert(80.0, 3.0))
    assert found.paths[0, 0].tolist() == [80, 3] and found.names == names and not found.doubts


def test_names_pick_from_a_labelled_today():
    future, today = forecast("prices", 20, 4, 2, 0)
    row = pd.Series({"coal": 1.0, "gas": today[1], "oil": today[0]})
    assert read(future, row, ["oil", "gas"]).paths[0, 0].tolist() == today.tolist()
    dated = pd.Series(today[:1], pd.to_datetime(["2024-01-31"]))
    assert read(future[:, :, 0], dated, "oil").paths[0, 0].tolist() == [today[0]]


def test_gradients_reach_today():
    future, start = forecast("prices", 500, 2, 1, 0)
    today = torch.tensor(start[0], requires_grad=True)
    lattice = tl.from_paths(torch.from_numpy(future), 6, today={"oil": today}, forwards=lambda x, t: 1.01 * x)
    tl.european(lattice, lambda values, t: values[:, 0]).backward()
    assert today.grad.item() == pytest.approx(1.01**2)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_a_today_that_the_paths_hold_is_not_added_again(dtype):
    future, today = forecast("prices", 200, 3, 2, 0)
    paths = torch.from_numpy(whole(future, today)).to(dtype)
    plain, doubled = read(paths[:, 1:], today), read(paths, today)
    assert plain.paths.dtype == torch.float64 and plain.paths[0, 0].tolist() == today.tolist() and not plain.doubts
    assert torch.equal(doubled.paths, plain.paths) and "already begin" in doubled.doubts[0]


@pytest.mark.parametrize("spoil", [np.log, lambda x: x / 100, lambda x: x * 100, lambda x: x[..., ::-1]])
@pytest.mark.parametrize("steps", [2, 12])
def test_a_today_far_from_the_first_step_is_doubted(spoil, steps):
    future, today = forecast("prices", 200, steps, 2, 0)
    (doubt,) = read(spoil(future * [80, 30] / today), {"oil": 80, "gas": 30}).doubts
    assert "far from today: 'oil' is 80 today" in doubt


def test_a_doubt_is_a_warning_at_the_call_and_in_the_lattice():
    future, _ = forecast("prices", 100, 3, 1, 0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        lattice = tl.from_paths(future, 4)
    (warning,) = caught
    assert warning.filename == __file__ and "give today=" in str(warning.message)
    assert str(warning.message) in tl.check(lattice).warnings


def test_without_today_swapped_axes_still_build():
    future, today = forecast("prices", 500, 2, 3, 0)
    with pytest.warns(UserWarning) as caught:
        lattice = tl.from_paths(whole(future, today).transpose(0, 2, 1), 8)
    assert lattice.steps == 2 and "transpose(0, 2, 1)" in str(caught[-1].message)


def test_rounding_at_a_start_of_zero_is_no_other_start():
    paths = np.random.default_rng(0).normal(size=(50, 3)) * [1e-16, 1, 1]
    assert read(paths).doubts == []


@pytest.mark.parametrize(
    ("shape", "today", "names", "message"),
    [
        ((2, 9, 4, 1), 1.0, None, r"batch of 2.*paths\[0\]"),
        ((2, 9, 4, 1), None, None, "batch of 2"),
        ((2, 9, 4), 1.0, None, r"batch of separate series.*paths\[0\]"),
        ((2, 9, 4), [1.0, 1.0], None, "batch of separate series"),
        ((9, 4, 3), 1.0, None, "one value for each variable"),
        ((9, 2), [1.0, 1.0], None, r"paths\[:, None\]"),
        ((9,), 1.0, None, r"shape \(paths, steps, variables\)"),
        ((9, 1), None, None, "give today="),
        ((9, 4), np.nan, None, "today must be finite"),
        ((9, 4), "oil", None, "today must be real numbers"),
        ((9, 4), {}, None, "one value for each variable"),
        ((9, 4, 2), np.ones((5, 2)), None, "only the last row"),
        ((9, 4), {"oil": [1.0, 2.0]}, None, "one number for each name"),
        ((9, 4), {"oil": 1.0}, ["gas"], r"no value for \['gas'\]"),
        ((9, 4, 2), pd.Series([1.0, 2.0], ["oil", "oil"]), None, "repeats a name"),
    ],
)
def test_bad_input_is_named(shape, today, names, message):
    with pytest.raises(tl.InputError, match=message):
        tl.from_paths(np.ones(shape), 3, today=today, names=names)
