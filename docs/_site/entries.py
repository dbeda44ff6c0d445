"""What the Python reference has besides `torchlattice.__all__`: the returned objects, and the members of classes.

The members are listed by hand, since a name without an underscore is not always one that later releases keep.
"""

from importlib import import_module
from typing import Any

import torchlattice

ALIAS = "tl"

# Classes that a user is handed and never names, with their modules.
RETURNED = {
    "BermudanValue": "decisions.pricing.valuation",
    "Findings": "audit.findings",
    "ModelErrors": "audit.model_errors",
    "Policy": "decisions.policy.policy",
    "Quantized": "quantization.layer",
    "ScenarioTree": "export.tree",
    "Stage": "decisions.modelling.stage",
    "State": "decisions.modelling.stage",
    "SwingValue": "decisions.pricing.valuation",
    "TreeNode": "export.tree",
    "Trial": "decisions.trial",
}

# Their constructors are private, so their entries show no signature.
NOT_CONSTRUCTED = {*RETURNED, "ArimaGarch", "Chronos", "Energy", "Noise", "Problem", "Seasonal", "Solution"}

# Methods and properties with entries of their own. Fields are under "Attributes" in the class's docstring.
MEMBERS = {
    "ArimaGarch": ["fit", "dates"],
    "BermudanValue": ["evaluate"],
    "Chronos": ["fit", "dates", "regression_error"],
    "Energy": ["fit", "dates"],
    "Findings": ["ok"],
    "Lattice": [
        "steps",
        "probabilities",
        "simulate",
        "locate",
        "discount",
        "bond_price",
        "plot",
        "report",
        "save",
        "export",
        "to_frames",
        "to_tree",
        "to",
        "detach",
    ],
    "MeanReverting": ["fit", "dates"],
    "Noise": ["normal", "uniform"],
    "Policy": [
        "decide",
        "marginal_value",
        "simulate",
        "evaluate",
        "plot",
        "plot_marginal_value",
        "plot_convergence",
        "save",
    ],
    "Problem": ["size", "residual", "detach"],
    "Process": ["initial", "step"],
    "Quantizer": ["forward"],
    "RiskMeasure": ["adjust"],
    "ScenarioTree": ["node_names", "scenario_names", "scenario"],
    "Schwartz": ["fit", "dates"],
    "Seasonal": ["fit", "dates"],
    "Solution": ["assignments", "stationarity"],
    "Solver": ["solve", "complete"],
    "Stage": ["state", "value"],
    "SwingValue": ["volume", "evaluate"],
}


def find(name: str) -> Any:
    """The function or class that has this entry."""
    home = import_module(f"torchlattice.{RETURNED[name]}") if name in RETURNED else torchlattice
    return getattr(home, name)


def shown(name: str) -> str:
    """The name as the manual writes it: `tl.build`, or `Policy`."""
    return name if name in RETURNED else f"{ALIAS}.{name}"
