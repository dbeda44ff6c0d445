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

from torchlattice.errors import ConvergenceError as ConvergenceError
from torchlattice.errors import InfeasibleError as InfeasibleError
from torchlattice.errors import InputError as InputError
from torchlattice.errors import LatticeError as LatticeError
from torchlattice.version import __version__ as __version__

# A public name stands twice: here for Python, and in the imports below for type checkers. `tests/test_package.py`
# holds the two together.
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
    from torchlattice.audit.check import check as check
    from torchlattice.construction.build import build as build
    from torchlattice.construction.from_paths import from_paths as from_paths
    from torchlattice.decisions.optimize import load_policy as load_policy
    from torchlattice.decisions.optimize import optimize as optimize
    from torchlattice.decisions.pricing.valuation import bermudan as bermudan
    from torchlattice.decisions.pricing.valuation import european as european
    from torchlattice.decisions.pricing.valuation import swing as swing
    from torchlattice.decisions.risk import CVaR as CVaR
    from torchlattice.decisions.risk import RiskMeasure as RiskMeasure
    from torchlattice.export.formats import import_lattice as import_lattice
    from torchlattice.history.reading import read_history as read_history
    from torchlattice.lattice.lattice import Lattice as Lattice
    from torchlattice.lattice.storage import load as load
    from torchlattice.processes.choice.choose import choose_model as choose_model
    from torchlattice.processes.fresh import fresh_paths as fresh_paths
    from torchlattice.processes.models.arima_garch import ArimaGarch as ArimaGarch
    from torchlattice.processes.models.brownian import GeometricBrownian as GeometricBrownian
    from torchlattice.processes.models.energy import Energy as Energy
    from torchlattice.processes.models.hull_white import HullWhite as HullWhite
    from torchlattice.processes.models.mean_reverting import MeanReverting as MeanReverting
    from torchlattice.processes.models.schwartz import Schwartz as Schwartz
    from torchlattice.processes.models.seasonal import Seasonal as Seasonal
    from torchlattice.processes.noise import Noise as Noise
    from torchlattice.processes.pretrained.chronos import Chronos as Chronos
    from torchlattice.processes.protocol import Process as Process
    from torchlattice.quantization.layer import Quantizer as Quantizer
    from torchlattice.quantization.problem import Problem as Problem
    from torchlattice.quantization.quantize import quantize as quantize
    from torchlattice.quantization.solution import Solution as Solution
    from torchlattice.quantization.solvers.base import Solver as Solver
    from torchlattice.quantization.solvers.lagrangian.solver import AugmentedLagrangian as AugmentedLagrangian
    from torchlattice.quantization.solvers.paper.alternating import Alternating as Alternating
    from torchlattice.quantization.solvers.paper.parametric import ParametricDescent as ParametricDescent
    from torchlattice.quantization.solvers.paper.sqp.solver import SQP as SQP
else:  # hidden from type checkers, which would otherwise take any misspelt name for a valid one
    __all__ = sorted([*_HOMES, "ConvergenceError", "InfeasibleError", "InputError", "LatticeError"])

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted([*__all__, "__version__"])
