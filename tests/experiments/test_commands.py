"""A command that was released keeps working, whichever folder its file is in."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from experiments.helpers.harness import CONF

ROOT = Path(__file__).parents[2]
MODULES = [path for path in (ROOT / "experiments").glob("*/*.py") if path.stem != "__init__"]
RELEASED = [
    *("accuracy", "backtest", "benchmark", "bond_trader", "calibration", "comparison", "constructions"),
    *("decision_training", "fitting_speed", "frontier", "gas_store", "hard_problems", "hedging", "hydro"),
    *("market_risk", "pictures", "prices", "quantizers", "reading", "recurrent", "samples", "sddp_speed"),
    *("swaptions", "treasurer"),
]


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_command_has_its_script_and_settings(name):
    assert 'if __name__ == "__main__":' in Path(find_spec(f"experiments.{name}").origin).read_text(encoding="utf-8")
    assert (CONF / f"{name}.yaml").exists()


def test_a_short_command_runs_a_sweep(tmp_path):
    settings = ["dimensions=[1]", "most_nodes=2", "samples=64,128", "fresh_samples=256", f"output={tmp_path}"]
    subprocess.run([sys.executable, "-m", "experiments.quantizers", "-m", *settings], cwd=ROOT, check=True)
    assert sorted(path.parent.name for path in tmp_path.glob("*/quantizers.csv")) == ["0", "1"]


def test_a_short_name_means_one_file():
    assert len({path.stem for path in MODULES}) == len(MODULES)


def test_no_module_is_imported_by_its_short_name():
    names = "|".join(path.stem for path in MODULES)
    short = re.compile(rf"(from|import) experiments\.({names})\b|from experiments import .*\b({names})\b")
    sources = [*MODULES, *(ROOT / "tests").rglob("*.py")]
    assert [path for path in sources if short.search(path.read_text(encoding="utf-8"))] == []
