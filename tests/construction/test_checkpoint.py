import pytest
import torch

import torchlattice as tl
from tests.construction.processes import Clustering
from torchlattice.construction.checkpoint import Checkpoint
from torchlattice.construction.line import stage as line
from torchlattice.construction.one_stage import StageTask


@pytest.fixture(params=["by intervals", "by the general path"])
def solved(monkeypatch, request):
    owner, name = (line, "solve_on_a_line") if request.param == "by intervals" else (StageTask, "solve")
    if owner is StageTask:
        monkeypatch.setattr(line, "solve_on_a_line", lambda *arguments: None)
    calls, solve = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(1) or solve(*arguments))
    return calls


def test_a_resumed_build_equals_one_that_ran_through(tmp_path, solved):
    def interrupt(stage, steps):
        if stage == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tl.build(Clustering(), 5, 8, checkpoint=tmp_path, progress=interrupt)
    next(tmp_path.glob("stage-2-*")).write_bytes(b"cut short")
    solved.clear()
    resumed = tl.build(Clustering(), 5, 8, checkpoint=tmp_path)
    assert len(solved) == 3
    whole = tl.build(Clustering(), 5, 8)
    assert all(map(torch.equal, resumed.nodes + resumed.transitions, whole.nodes + whole.transitions))
    assert resumed.distortion == whole.distortion


@pytest.mark.parametrize("change", [{"volatility": 0.21}, {"seed": 1}, {"min_probability": 0.05}])
def test_stages_of_other_settings_are_not_used(tmp_path, solved, change):
    def build(volatility=0.2, **settings):
        return tl.build(tl.GeometricBrownian([1.0], volatility, dt=0.1), 2, 5, checkpoint=tmp_path, **settings)

    build(), build(**change)
    assert len(solved) == 4


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(tl.InputError, match="checkpoint folder"):
        tl.build(Clustering(), 1, 3, checkpoint=tmp_path / "file" / "below")


def test_a_stage_keeps_the_key_under_which_earlier_releases_stored_it(tmp_path, monkeypatch):
    keys = []
    monkeypatch.setattr(
        Checkpoint, "load_or_solve", lambda self, stage, key, inputs, solve: keys.append(key) or solve()
    )
    tl.build(Clustering(), 1, 3, checkpoint=tmp_path)
    solver = "AugmentedLagrangian(kernel='auto', dtype='float32')"
    assert keys == [f"Settings(counts=[3], construction='matched', solver={solver}, seed=0, min_probability=None) 0"]
