"""Arbitrage-free scenario lattices by constrained optimal quantization.

The names in `__all__` are the public interface; submodules are private. Each name loads on first use,
so importing the package does not import torch.
"""

from importlib import import_module
from typing import Any

from torchlattice.errors import ConvergenceError, InfeasibleError, InputError, LatticeError

__version__ = "0.1.0"

_HOMES = {
    "quantize": "stage.quantize",
    "Quantizer": "stage.layer",
    "Solution": "stage.solution",
    "AugmentedLagrangian": "stage.solvers.lagrangian",
    "Alternating": "stage.solvers.alternating",
    "ParametricDescent": "stage.solvers.parametric",
    "SQP": "stage.solvers.sqp",
    "build": "construction.build",
    "from_paths": "construction.from_paths",
    "Lattice": "lattice.lattice",
    "load": "lattice.storage",
    "european": "decisions.valuation",
    "bermudan": "decisions.valuation",
    "swing": "decisions.valuation",
    "check": "audit.check",
    "import_lattice": "export.formats",
    "read_history": "history.reading",
    "GeometricBrownian": "processes.models.brownian",
    "MeanReverting": "processes.models.mean_reverting",
    "Seasonal": "processes.models.seasonal",
    "ArimaGarch": "processes.models.arima_garch",
}

__all__ = ["ConvergenceError", "InfeasibleError", "InputError", "LatticeError"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
