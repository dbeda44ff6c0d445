"""Making a job's solver from its `solver` section: a built-in one by its name, or the user's own by its `_target_`."""

import inspect
import os
import sys
from importlib import import_module
from typing import Any

import torchlattice
from torchlattice.cli.settings import CUSTOM_SOLVER, Settings, given
from torchlattice.errors import InputError, LatticeError
from torchlattice.quantization.solvers import Solver

# By their public names, which load on first use.
_BUILT_IN = {
    "lagrangian": "AugmentedLagrangian",
    "alternating": "Alternating",
    "parametric": "ParametricDescent",
    "sqp": "SQP",
}


def make_solver(section: Settings) -> Solver:
    arguments = given(section)
    if section["name"] != CUSTOM_SOLVER:
        return getattr(torchlattice, _BUILT_IN[section["name"]])(**arguments)
    # Hydra's `instantiate` would call whatever a shared job file names. This calls only a solver's constructor.
    target = arguments.pop("_target_", None)
    solver_class = _solver_class(target)
    try:
        return solver_class(**arguments)
    except LatticeError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot make the solver {target}{inspect.signature(solver_class)}: {error}. "
            "Give each argument as +solver.NAME=VALUE."
        ) from error


def _solver_class(target: Any) -> type[Solver]:
    module_name, _, name = str(target).rpartition(".")
    if not isinstance(target, str) or not all(part.isidentifier() for part in (*module_name.split("."), name)):
        raise InputError(f"solver._target_ must name your solver's class, as in my_solvers.Lloyd; got {target!r}.")
    path, sys.path = sys.path, [*sys.path, os.getcwd()]  # last, so that it hides no installed package
    try:
        module = import_module(module_name)
    except (ImportError, SyntaxError) as error:
        raise InputError(
            f"Cannot import {module_name} for solver._target_: {error}. "
            "The module must be installed or lie in the working folder, and must import without error."
        ) from error
    finally:
        sys.path = path
    found = getattr(module, name, None)
    if not (isinstance(found, type) and issubclass(found, Solver)):
        raise InputError(f"{module_name} has no subclass of torchlattice.Solver named {name}. Check solver._target_.")
    if inspect.isabstract(found):
        raise InputError(f"{target} has no method solve(self, problem, nodes, start, random). Define it.")
    return found
