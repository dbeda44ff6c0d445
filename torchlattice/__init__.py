"""Scenario lattices in which every node's expected successor is its forward price, and decisions on them.

A lattice is a small Markov chain that stands for a random process. Each stage has a few nodes, which are possible
values of the variables, and transition probabilities lead from one stage to the next. The usual path is from a model to
`build`, `check`, and then a valuation or `optimize`. With `import torchlattice as tl`, each name below has its own
help, as in `help(tl.build)`.

- Read market data with `read_history`, and let `choose_model` fit a model to it.
- Or take a model: `GeometricBrownian`, `MeanReverting`, `Seasonal`, `Schwartz`, `Energy`, `HullWhite`, `ArimaGarch` or
  `Chronos`. To write your own, see `Process` and `Noise`.
- Make a `Lattice` with `build` or `from_paths`, or read one with `load` or `import_lattice`.
- Audit it with `check`. The lattice's own methods simulate, plot, report, save and export it.
- Price contracts with `european`, `bermudan` and `swing`.
- Make multistage decisions with `optimize`, `CVaR` and `load_policy`, and try them on `fresh_paths`. To write
  your own measure of risk, see `RiskMeasure`.
- Solve a single stage with `quantize`, which returns a `Solution`, or a batch of stages with `Quantizer`.
- Choose a solver: the default `AugmentedLagrangian`, or `Alternating`, `ParametricDescent` or `SQP`. To write your own,
  see `Solver` and `Problem`.
- Catch `LatticeError`, or one of its kinds: `InputError`, `InfeasibleError` and `ConvergenceError`.

These names are the public interface, and the submodules are private. Each name loads on first use, so importing the
package does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchlattice.errors import ConvergenceError, InfeasibleError, InputError, LatticeError
from torchlattice.version import __version__ as __version__

# A public name stands three times: in `__all__`, in `_HOMES` for Python, and in the imports below for type checkers.
# `tests/test_package.py` holds the three together.
__all__ = [
    "SQP",
    "Alternating",
    "ArimaGarch",
    "AugmentedLagrangian",
    "CVaR",
    "Chronos",
    "ConvergenceError",
    "Energy",
    "GeometricBrownian",
    "HullWhite",
    "InfeasibleError",
    "InputError",
    "Lattice",
    "LatticeError",
    "MeanReverting",
    "Noise",
    "ParametricDescent",
    "Problem",
    "Process",
    "Quantizer",
    "RiskMeasure",
    "Schwartz",
    "Seasonal",
    "Solution",
    "Solver",
    "bermudan",
    "build",
    "check",
    "choose_model",
    "european",
    "fresh_paths",
    "from_paths",
    "import_lattice",
    "load",
    "load_policy",
    "optimize",
    "quantize",
    "read_history",
    "swing",
]

_HOMES = {
    "quantize": "quantization.quantize",
    "Quantizer": "quantization.layer",
    "Problem": "quantization.problem",
    "Solver": "quantization.solvers.base",
    "Solution": "quantization.solution",
    "AugmentedLagrangian": "quantization.solvers.lagrangian.solver",
    "Alternating": "quantization.solvers.paper.alternating",
    "ParametricDescent": "quantization.solvers.paper.parametric",
    "SQP": "quantization.solvers.paper.sqp.solver",
    "build": "construction.build",
    "from_paths": "construction.from_paths",
    "Lattice": "lattice.lattice",
    "load": "lattice.storage",
    "european": "decisions.pricing.valuation",
    "bermudan": "decisions.pricing.valuation",
    "swing": "decisions.pricing.valuation",
    "optimize": "decisions.optimize",
    "load_policy": "decisions.optimize",
    "RiskMeasure": "decisions.risk",
    "CVaR": "decisions.risk",
    "check": "audit.check",
    "import_lattice": "export.formats",
    "read_history": "history.reading",
    "Process": "processes.protocol",
    "Noise": "processes.noise",
    "fresh_paths": "processes.fresh",
    "GeometricBrownian": "processes.models.brownian",
    "MeanReverting": "processes.models.mean_reverting",
    "choose_model": "processes.choice.choose",
    "HullWhite": "processes.models.hull_white",
    "Schwartz": "processes.models.schwartz",
    "Energy": "processes.models.energy",
    "Seasonal": "processes.models.seasonal",
    "ArimaGarch": "processes.models.arima_garch",
    "Chronos": "processes.pretrained.chronos",
}

if TYPE_CHECKING:
    from torchlattice.audit.check import check
    from torchlattice.construction.build import build
    from torchlattice.construction.from_paths import from_paths
    from torchlattice.decisions.optimize import load_policy, optimize
    from torchlattice.decisions.pricing.valuation import bermudan, european, swing
    from torchlattice.decisions.risk import CVaR, RiskMeasure
    from torchlattice.export.formats import import_lattice
    from torchlattice.history.reading import read_history
    from torchlattice.lattice.lattice import Lattice
    from torchlattice.lattice.storage import load
    from torchlattice.processes.choice.choose import choose_model
    from torchlattice.processes.fresh import fresh_paths
    from torchlattice.processes.models.arima_garch import ArimaGarch
    from torchlattice.processes.models.brownian import GeometricBrownian
    from torchlattice.processes.models.energy import Energy
    from torchlattice.processes.models.hull_white import HullWhite
    from torchlattice.processes.models.mean_reverting import MeanReverting
    from torchlattice.processes.models.schwartz import Schwartz
    from torchlattice.processes.models.seasonal import Seasonal
    from torchlattice.processes.noise import Noise
    from torchlattice.processes.pretrained.chronos import Chronos
    from torchlattice.processes.protocol import Process
    from torchlattice.quantization.layer import Quantizer
    from torchlattice.quantization.problem import Problem
    from torchlattice.quantization.quantize import quantize
    from torchlattice.quantization.solution import Solution
    from torchlattice.quantization.solvers.base import Solver
    from torchlattice.quantization.solvers.lagrangian.solver import AugmentedLagrangian
    from torchlattice.quantization.solvers.paper.alternating import Alternating
    from torchlattice.quantization.solvers.paper.parametric import ParametricDescent
    from torchlattice.quantization.solvers.paper.sqp.solver import SQP
else:  # hidden from type checkers, which would otherwise take any misspelt name for a valid one

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
