"""The small sizes at which the experiments run here. They replace what a command in the manual says of the same keys.

The tests of an experiment's findings read the same run, so a size must be large enough for their assertions.
"""

import shlex

import yaml

from experiments.helpers import harness
from experiments.helpers.timings import KINDS
from tests.processes.pretrained.networks import TINY

PATHS = "training_paths=2000 fresh_paths=1500"  # of the three worked decisions
SIZES = {
    "accuracy": "variables=[1,2] nodes=[5,70] volatility=[0.3] steps=2 points=8192",
    "backtest": "dates=2 paths=200",
    "benchmark": "repeats=1 threads=1 paths=300",
    "bond_trader": "steps=3 nodes=12 training_paths=3000",
    "calibration": "steps=2 nodes=25 iterations=13 start=[0.17,0.27]",
    "comparison": "stage=2 sizes=[[3,32,5]] seeds=[0] starts=[explicit] max_iterations=2 restart_iterations=1",
    "constructions": "options=[max_call_2] methods=[matched,kmeans] nodes=[8] samples=128 paths=2000",
    "decision_training": "steps=8 nodes=10 policy_nodes=30 iterations=6 learning_rate=0.4 paths=20000 seeds=[0] "
    "~markets.calm",
    "fitting_speed": "weekly_years=6 seeds=[0] years=[] repeats=1",
    "frontier": "puts=[[40,0.2,1]] put_nodes=[3] grid_points=[25,100] seeds=1 "
    "max_calls=[[2,90],[2,110]] max_call_nodes=[6] regression_paths=[200]",
    "gas_store": f"step=month steps=11 nodes=5 {PATHS}",
    "hard_problems": "first_seed=81 problems=1",
    "hedging": "steps=3 nodes=4 risk_aversion=[0,5] training_paths=4000 fresh_paths=40000",
    "hydro": f"steps=2 nodes=3 {PATHS}",
    "market_risk": "end=1999 steps=2 nodes=12 samples=256 seeds=[0] paths=5000 spreads=[[nasdaq,sp500]]",
    "pictures": "steps=2 training_paths=2000 samples=500",
    "prices": "puts=0 max_calls=1 max_call_nodes=16 samples=128",
    "quantizers": "dimensions=[1] most_nodes=4 samples=1024 fresh_samples=16384",
    "reading": "rows=[20,200] formats=[csv] years=[1] repeats=1 limits=[columns]",
    "recurrent": "iterations=40 window=30 steps=2 nodes=12 samples=128 paths=4000 days=2",
    "samples": "",
    "sddp_speed": "steps=2 nodes=4 seeds=[11] threads=[1] store_steps=[3] store_nodes=3",
    "swaptions": "~curves.rising ~curves.inverted models=[[0.01,0.05]] steps_a_year=[2] swaps=[[2,7]] moneyness=[0]",
    "treasurer": f"steps=4 nodes=12 tolerance=0.001 {PATHS}",
}
# The one case that each of the benchmark's presets runs, in the words of its kind.
CASE = dict(problems=2, parents=3, samples=20, nodes=5, dim=2, option="put", steps=2, paths=300, years=1)


def small_settings(name, written):
    """A command's settings, with the small sizes laid over them."""
    settings = _by_key(written) | _by_key(shlex.split(SIZES.get(name, "")))
    if "chronos" in settings:
        settings |= _by_key([f"chronos=[{TINY}]"])
    if name == "benchmark":
        settings.pop("sizes", None)
        settings |= _by_key(_small_presets())
    return tuple(sorted(settings.values()))


def _by_key(settings):
    return {setting.partition("=")[0]: setting for setting in settings}


def _small_presets():
    for name, preset in yaml.safe_load((harness.CONF / "benchmark.yaml").read_text())["presets"].items():
        yield f"presets.{name}.sizes=[[{','.join(str(CASE[key]) for key in KINDS[preset['kind']].keys)}]]"
    yield "presets.job.methods=[job]"  # first_job compiles every loop anew, whatever the size
