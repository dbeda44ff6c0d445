import shutil
import sys
from pathlib import Path

import pytest

import torchlattice as tl
from tests import own


@pytest.fixture(autouse=True)
def own_module(command):
    """The user's solver lies in the working folder."""
    shutil.copy(own.__file__, "mine.py")
    yield
    sys.modules.pop("mine", None)


@pytest.mark.parametrize(
    "arguments",
    [
        ["solver=custom", "solver._target_=mine.Lloyd", "+solver.iterations=3"],
        ["+solver._target_=mine.Lloyd", "+solver.iterations=3"],
        ["solver=lloyd.yaml"],
        ["--config-dir", "own", "solver=lloyd"],
    ],
)
def test_a_users_solver_builds_and_its_saved_config_builds_again(command, small, arguments, monkeypatch):
    Path("own/solver").mkdir(parents=True)
    for path in ("lloyd.yaml", "own/solver/lloyd.yaml"):
        Path(path).write_text("_target_: mine.Lloyd\niterations: 3\n")
    built = []
    complete = tl.Solver.complete
    monkeypatch.setattr(tl.Solver, "complete", lambda self, *rest: built.append(repr(self)) or complete(self, *rest))
    assert command(*arguments, *small, "output=one").status == 0
    assert set(built) == {"Lloyd(iterations=3)"}
    assert command("one/config.yaml", "output=two").status == 0
    one, two = (tl.load(f"{folder}/lattice.safetensors") for folder in ("one", "two"))
    assert one.nodes[-1].equal(two.nodes[-1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solver=custom"], "must name your solver's class"),
        (["+solver._target_=Lloyd"], "must name your solver's class"),
        (["+solver._target_=absent.Lloyd"], "Cannot import absent"),
        (["+solver._target_=mine.Inflow"], "no subclass of torchlattice.Solver named Inflow"),
        (["+solver._target_=torchlattice.Solver"], "has no method solve"),
        (["+solver._target_=mine.Lloyd", "+solver.rounds=3"], "mine.Lloyd(iterations=10)"),
        (["solver._target_=mine.Lloyd"], "a setting of solver=custom"),
        (["solver=mine.Lloyd"], "solver=custom solver._target_=mine.Lloyd"),
        (["solver=custom", "solver.rounds=3"], "+solver.rounds=VALUE"),
        (["solver=sqp", "+solver._target_=mine.Lloyd"], "Unknown key 'solver._target_'"),
    ],
)
def test_a_faulty_target_is_refused(refusal, small, arguments, message):
    assert message in refusal(*small, *arguments)
