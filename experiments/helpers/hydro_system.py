"""A hydro-thermal system: reading its description, its stage problem, and a made-up history of inflows.

Each region has one reservoir, some thermal plants and a demand by month. Lines join the regions, perhaps through hubs.
All quantities are energy a month. conf/experiment/hydro_system.yaml is a small example of the description.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import torchlattice as tl
from experiments.helpers.harness import CONF
from torchlattice.cli.settings import read_yaml

MADE_UP = CONF / "hydro_system.yaml"
_YEARS = 60
_PERSISTENCE = 0.7  # of the logarithm of a month's wetness
_SPREAD = 0.35  # its standard deviation
_CORRELATION = 0.5  # between regions


@dataclass(frozen=True)
class System:
    discount: float  # for one month
    spill_cost: float
    regions: pd.DataFrame  # name, capacity, initial_storage, turbine_capacity
    demand: np.ndarray  # (regions, 12), from January
    plants: pd.DataFrame  # region, least, most, cost
    tiers: pd.DataFrame  # share, cost: the price of leaving that share of the demand unmet
    lines: pd.DataFrame  # from, to, most, cost. A place beyond the regions' numbers is a hub

    @property
    def names(self) -> list[str]:
        return self.regions["name"].tolist()

    def stage(self, first_month: int) -> Callable[[Any], cp.Problem]:
        """The stage function, for a lattice of the regions' inflows whose stage 0 is that month, 1 to 12."""
        regions, plants, tiers, lines = (
            {key: table[key].to_numpy() for key in table}
            for table in (self.regions, self.plants, self.tiers, self.lines)
        )
        count = len(self.regions)
        places = np.eye(max([count - 1, *lines["from"], *lines["to"]]) + 1)
        arriving = (places[lines["to"]] - places[lines["from"]]).T
        sited = places[:count, plants["region"].astype(int)]

        def stage(s: Any) -> cp.Problem:
            demand = self.demand[:, (first_month - 1 + s.t) % 12]
            stored = s.state("stored", initial=regions["initial_storage"], lower=0, upper=regions["capacity"])
            inflow = cp.hstack([s.value(name) for name in self.names])
            turbined = cp.Variable(count, bounds=[0, regions["turbine_capacity"]], name="turbined")
            spilled = cp.Variable(count, nonneg=True, name="spilled")
            unmet = cp.Variable((count, len(tiers["cost"])), bounds=[0, np.outer(demand, tiers["share"])])
            supply = turbined + unmet @ np.ones(len(tiers["cost"]))
            cost = self.spill_cost * cp.sum(spilled) + cp.sum(unmet @ tiers["cost"])
            limits = [stored.after == stored.before + inflow - turbined - spilled]
            if len(self.plants):
                burnt = cp.Variable(len(self.plants), bounds=[plants["least"], plants["most"]])
                supply, cost = supply + sited @ burnt, cost + plants["cost"] @ burnt
            if len(self.lines):
                flow = cp.Variable(len(self.lines), bounds=[0, lines["most"]])
                supply, cost = supply + arriving[:count] @ flow, cost + lines["cost"] @ flow
                limits += [hub @ flow == 0 for hub in arriving[count:]]
            return cp.Problem(cp.Minimize(cost), [*limits, supply == demand])

        return stage


def read_system(path: str | Path | None) -> System:
    """From a JSON or YAML file; by default the made-up one."""
    path = MADE_UP if path is None else Path(path).expanduser()
    try:
        data = json.loads(path.read_bytes()) if path.suffix == ".json" else read_yaml(path)
        regions = data["regions"]
        plants = [plant | {"region": k} for k, region in enumerate(regions) for plant in region.get("thermal", [])]
        reservoirs = _table(regions, "capacity", "initial_storage", "turbine_capacity")
        system = System(
            discount=float(data["discount"]),
            spill_cost=float(data["spill_cost"]),
            regions=reservoirs.assign(name=[str(region["name"]) for region in regions]),
            demand=np.array([region["demand"] for region in regions], dtype=float).reshape(len(regions), 12),
            plants=_table(plants, "region", "least", "most", "cost"),
            tiers=_table(data["deficit_tiers"], "share", "cost"),
            lines=_table(data.get("exchanges", []), "from", "to", "most", "cost").astype({"from": int, "to": int}),
        )
        if not (len(system.regions) and len(system.tiers)) or (system.lines[["from", "to"]] < 0).any(axis=None):
            raise ValueError("it needs a region and a deficit tier, and places that are numbered from 0")
        return system
    except tl.InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise tl.InputError(f"{path} does not describe a system: {cause}. {MADE_UP.name} is an example.") from None


def _table(rows: list[dict[str, Any]], *columns: str) -> pd.DataFrame:
    return pd.DataFrame([[float(row[key]) for key in columns] for row in rows], columns=list(columns), dtype=float)


def made_up_inflows(system: System) -> pd.DataFrame:
    """Months of inflow that cover two thirds of each region's demand, with a wet season that differs by region."""
    count, months = len(system.names), pd.date_range("1965-01-01", periods=12 * _YEARS, freq="MS")
    mixing = np.linalg.cholesky(_CORRELATION + (1 - _CORRELATION) * np.eye(count))
    wetness = np.random.default_rng(0).standard_normal((len(months), count)) @ mixing.T
    for row in range(1, len(months)):
        wetness[row] = _PERSISTENCE * wetness[row - 1] + np.sqrt(1 - _PERSISTENCE**2) * wetness[row]
    season = 1 + 0.6 * np.cos((months.month.to_numpy()[:, None] - 4 - 2 * np.arange(count)) * np.pi / 6)
    inflows = 2 / 3 * system.demand.mean(1) * season * np.exp(_SPREAD * wetness - _SPREAD**2 / 2)
    return pd.DataFrame(inflows, months, system.names)
